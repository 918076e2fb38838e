"""Detectors that no error of the starting model can fire are taken for heralds, and what they herald is learnt."""

from collections.abc import Callable

import numpy as np
import scipy.optimize
import scipy.sparse

from qptorch.recordings.fitting import Observed
from qptorch.recordings.moments import DetectorSets, incidence

_LAG = 2  # cycles between a herald and the detectors that it may speak of
_LEAST_SHARE, _LEAST_SIGMAS = 0.05, 4.0  # for a detector to count as one of those; an erasure's fire half the time
_LEAST_FAULT_SHARE = 0.02  # of the herald's exposure
_MOST_FAULTS = 255  # all that two qubits can have, and their like in the next cycle


def heralded_mechanisms(
    effects: scipy.sparse.csc_array,
    cycles: np.ndarray,
    heralds: np.ndarray,
    observe: Callable[[DetectorSets], Observed],
) -> tuple[scipy.sparse.csc_array, np.ndarray]:
    """Columns and exposures: each herald alone, and with each known mechanism that comes with it."""
    detectors, checks = len(cycles), effects[: len(cycles)]
    weights, others = np.diff(checks.indptr), np.setdiff1d(np.arange(detectors), heralds)
    pairs = np.array([(h, d) for h in heralds for d in others[np.abs(cycles[others] - cycles[h]) <= _LAG]], int)
    pairs = pairs.reshape(-1, 2)
    sets = DetectorSets(incidence([*pairs, *heralds[:, None]], detectors))
    cumulants, shots = observe(sets)
    both, own, other = (np.nan_to_num(cumulants[sets.numbers(x)]) for x in (pairs, pairs[:, :1], pairs[:, 1:]))
    linked = pairs[(both > _LEAST_SHARE * own) & (both**2 * shots > _LEAST_SIGMAS**2 * (own * other + 2 * both))]
    near = scipy.sparse.csr_array((np.ones(len(linked)), tuple(linked.T)), (detectors, detectors))
    inside = (near[heralds] @ checks).tocsr()
    faults = [
        own.indices[own.data == weights[own.indices]][:_MOST_FAULTS]
        for own in (inside[[i]] for i in range(len(heralds)))
    ]
    owners = heralds.repeat([len(each) + 1 for each in faults])
    padded = scipy.sparse.hstack([effects, incidence([[]], effects.shape[0])], "csc")
    columns = padded[:, np.concatenate([[-1, *each] for each in faults])] + incidence(owners[:, None], effects.shape[0])
    exposures = _exposures(columns[:detectors], owners, observe)
    is_alone = np.diff(columns.indptr) == 1
    is_kept = is_alone | (exposures > _LEAST_FAULT_SHARE * np.bincount(owners, exposures)[owners])
    return columns[:, is_kept], exposures[is_kept].clip(min=1 / shots)


def _exposures(
    checks: scipy.sparse.csc_array, owners: np.ndarray, observe: Callable[[DetectorSets], Observed]
) -> np.ndarray:
    """No other mechanism flips a set that holds a herald, so each herald's are a small problem of their own."""
    sets, exposures = DetectorSets(checks), np.zeros(len(owners))
    cumulants = observe(sets).cumulants
    holders = incidence([each for alike in sets.by_size for each in alike], checks.shape[0]).tocsr()
    for herald in np.unique(owners):
        rows, own = holders[[herald]].indices, np.flatnonzero(owners == herald)
        if len(rows := rows[np.isfinite(cumulants[rows])]):
            exposures[own] = scipy.optimize.nnls(sets.covers[rows][:, own].toarray(), cumulants[rows])[0]
    return exposures
