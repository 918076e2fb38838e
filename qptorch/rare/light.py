"""Light failing sets: those that can be found from the model, and those that a failure holds.

A way to fail that matters at the target can be too rare at the top for any ladder to meet. Such a way takes few
faults, so it is part of a light logical error, and those are searched for. Shots that hold a known set are then
sampled directly, and the ladder counts only the others.
"""

import contextlib

import numpy as np
import scipy.sparse

from qptorch.base.errors import InputError
from qptorch.decoding.solver import Solver
from qptorch.rare.fault_sets import FaultSets
from qptorch.rare.judge import Judge

_OBSERVABLES, _SEARCHES = 12, 24  # at most so many, or mixtures of them, share so many searches
_SUBSETS = 256  # of one logical error
_KEPT_LOGICALS, _KEPT_SETS = 24, 2000
_BUDGET_SHARE = 0.1
_PRUNED = 16  # failures that are cut down at a time


class KnownSets:
    def __init__(self, judge: Judge, rng: np.random.Generator) -> None:
        singles = np.flatnonzero(judge.means > 0)
        tried = [part for whole in _light_logicals(judge, rng) for part in _subsets(whole, rng)]
        tried = list({part.tobytes(): part for part in tried}.values())
        sets = FaultSets.listed(tried).followed_by(FaultSets(len(singles), np.arange(len(singles)), singles))
        sets = sets.take(np.arange(int(min(sets.size, _BUDGET_SHARE * judge.decodes_left))))
        sets = sets.take(np.flatnonzero(judge.fails(sets)))
        masses = np.exp(np.bincount(sets.owners, np.log(judge.means[sets.mechanisms]), sets.size))
        likeliest = np.argsort(-masses, kind="stable")[:_KEPT_SETS]
        self.judge, self.sets, self._masses = judge, sets.take(likeliest), masses[likeliest]

    def copies_in(self, sets: FaultSets) -> np.ndarray:
        """For each set, in how many ways it holds a known one."""
        events, known = (each.as_matrix(len(self.judge.means)) for each in (sets, self.sets))
        shared = (events.sign() @ known.T).toarray()
        events.data = np.log(events.data)
        return (np.exp((events @ known.T).toarray()) * (shared == self.sets.counts())).sum(1)

    def rate(self, shots: int, rng: np.random.Generator) -> tuple[float, float]:
        """Of the failures that hold a known set, by Karp and Luby's sampling, and its variance."""
        if not (total := self._masses.sum()):
            return 0.0, 0.0
        planted = self.sets.take(rng.choice(self.sets.size, shots, p=self._masses / total))
        sets = planted.plus(FaultSets.drawn(shots, self.judge.means.cumsum(), rng))
        shares = self.judge.fails(sets) / self.copies_in(sets)
        return total * shares.mean(), total**2 * (shares.var() + 1 / shots) / shots


def _light_logicals(judge: Judge, rng: np.random.Generator) -> list[np.ndarray]:
    """An observable is one more check, which alone has fired. Half of the searches look for few faults, and half for
    likely ones.
    """
    possible, found = np.flatnonzero(judge.means > 0), {}
    effects = judge.effects[:, possible]
    checks, rows = effects[: judge.detectors], effects[judge.detectors :].toarray()
    if len(rows) > _OBSERVABLES:
        rows = rng.integers(2, size=(_OBSERVABLES, len(rows))) @ rows % 2
    fired = np.eye(1, judge.detectors + 1, judge.detectors, bool).repeat(2 * -(-_SEARCHES // max(2 * len(rows), 1)), 0)
    priors = np.resize(
        [np.full(len(possible), 0.05), 0.3 * np.sqrt(judge.means[possible].clip(max=1))], (len(fired), len(possible))
    )
    for row in rows:
        with contextlib.suppress(InputError):  # it has no logical error, or the model is too large to search
            solver = Solver(
                scipy.sparse.vstack([checks, row[None]]), solver={"base": "strong", "trials": 1, "reach": 30}
            )
            for error in solver.decode_batch(fired, priors * np.exp(rng.uniform(-0.4, 0.4, priors.shape))).numpy():
                found[error.tobytes()] = possible[error]
    by_count = sorted(found.values(), key=len)[: _KEPT_LOGICALS // 2]
    return by_count + sorted(found.values(), key=lambda each: -np.log(judge.means[each]).sum())[: _KEPT_LOGICALS // 2]


def _subsets(whole: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    if 1 << len(whole) <= _SUBSETS:
        masks = np.arange(1 << len(whole))[:, None] >> np.arange(len(whole)) & 1 == 1
    else:
        masks = rng.random((_SUBSETS, len(whole))) < 0.5
    return [whole[mask] for mask in masks if mask.sum() > 1]


def pruned(judge: Judge, failing: FaultSets, rng: np.random.Generator) -> FaultSets:
    """The smallest few, less every group of events, and then every event, that they fail without."""
    sets, groups = failing.take(np.argsort(failing.counts(), kind="stable")[:_PRUNED]), 2
    while groups < 2 * sets.counts().max(initial=0):
        groups *= 2
        sets = sets.only(rng.permutation(len(sets.owners))).take(np.arange(sets.size))
        labels = np.arange(len(sets.owners)) % groups
        for group in range(groups):
            tried = labels == group
            kept = ~(tried & judge.fails(sets.only(~tried), sets.counts(tried) > 0)[sets.owners])
            sets, labels = sets.only(kept), labels[kept]
    return sets
