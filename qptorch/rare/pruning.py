"""The faults that a failure needs."""

import numpy as np

from qptorch.rare.fault_sets import FaultSets
from qptorch.rare.oracle import FailureOracle


def pruned(oracle: FailureOracle, sets: FaultSets, rng: np.random.Generator) -> FaultSets:
    """Failing sets, less every group of events, and then every event, that they fail without."""
    groups = 2
    while groups < 2 * sets.counts().max(initial=0):
        groups *= 2
        sets = sets.only(rng.permutation(len(sets.owners))).take(np.arange(sets.size))
        labels = np.arange(len(sets.owners)) % groups
        for group in range(groups):
            tried = labels == group
            kept = ~(tried & oracle.fails(sets.only(~tried), sets.counts(tried) > 0)[sets.owners])
            sets, labels = sets.only(kept), labels[kept]
    return sets
