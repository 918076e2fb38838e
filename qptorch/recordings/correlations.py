"""Correlations that a model lacks, such as leakage along time and crosstalk.

Candidates are judged by families: sets of detectors that are alike but for a shift in time.
"""

import collections
from typing import NamedTuple

import numpy as np
import scipy.sparse

from qptorch.recordings.fitting import ExposureFit, Observed
from qptorch.recordings.moments import by_weight
from qptorch.recordings.sites import Sites

_LAG, _SAME_SITE_LAG = 3, 10  # cycles
_PARTNERS = 9
_MOST_PAIRS = 4_000_000
_FOUND_SIGMAS, _CONFIRMED_SIGMAS = 4.0, 2.0
_LEAST_SHARE = 0.002  # of a typical detector's exposure; weaker ones cannot matter


class Family(NamedTuple):
    sets: np.ndarray  # [members, size]
    exposure: float
    sigmas: float  # in the training shots
    is_confirmed: bool  # it improves the fit of the held-out shots


def families_of(sites: Sites, sets: np.ndarray) -> np.ndarray:
    """A hash of each set [sets, size] that a shift in time leaves alone."""
    cycles, rng = sites.detector_cycles[sets], np.random.default_rng(1)
    by_site, by_lag = (rng.integers(1, 1 << 63, size, np.uint64) for size in (sites.count, sites.cycles))
    return (by_site[sites.of_detector[sets]] * by_lag[cycles - cycles.min(1, keepdims=True)] >> np.uint64(3)).sum(1)


def mechanism_families(sites: Sites, checks: scipy.sparse.csc_array) -> np.ndarray:
    hashes = np.zeros(checks.shape[1], np.uint64)
    for columns, rows in by_weight(checks):
        hashes[columns] = families_of(sites, rows)
    return np.unique(hashes, return_inverse=True)[1]


def nearby_pairs(sites: Sites) -> np.ndarray:
    """[pairs, 2]: any two detectors that are close in time, and those of one site over a longer time."""
    cycles, detectors = sites.detector_cycles, np.arange(len(sites.detector_cycles))

    def within(places: np.ndarray, reach: int) -> np.ndarray:
        order = np.argsort(places, kind="stable")
        counts = np.searchsorted(places[order], places[order] + reach, "right") - detectors - 1
        if counts.sum() > _MOST_PAIRS:
            return within(places, reach - 1) if reach else np.zeros((0, 2), int)
        firsts = detectors.repeat(counts)
        seconds = firsts + 1 + np.arange(len(firsts)) - (counts.cumsum() - counts).repeat(counts)
        return np.sort(order[np.stack([firsts, seconds], axis=1)], axis=1)

    pairs = np.concatenate(
        [within(cycles, _LAG), within(sites.of_detector * (sites.cycles + _SAME_SITE_LAG) + cycles, _SAME_SITE_LAG)]
    )
    return np.stack(np.divmod(np.unique(pairs @ [len(detectors), 1]), len(detectors)), axis=1)


def strong_families(
    sites: Sites, sets: np.ndarray, cumulants: np.ndarray, variances: np.ndarray, shots: np.ndarray, typical: float
) -> list[Family]:
    """From the cumulants [folds, sets] that no mechanism accounts for, and their variances in one shot."""
    numbers = np.unique(families_of(sites, sets), return_inverse=True)[1]
    weights = np.isfinite(cumulants).all(0) / variances
    total = np.bincount(numbers, weights).clip(min=1e-300)
    found, held_out = (np.bincount(numbers, weights * np.nan_to_num(fold)) / total for fold in cumulants)
    # Coincidences are counts, so rare ones scatter more than a normal variance says.
    members = np.bincount(numbers)
    sigmas, later = (
        x * np.sqrt(n / (1 / total + np.abs(x) / members)) for x, n in zip((found, held_out), shots, strict=True)
    )
    helps = (later > _CONFIRMED_SIGMAS) & (held_out > found / 2)
    groups = np.split(sets[np.argsort(numbers, kind="stable")], members.cumsum()[:-1])
    strong = np.flatnonzero((sigmas > _FOUND_SIGMAS) & (found > _LEAST_SHARE * typical))
    return [Family(groups[i], (found[i] + held_out[i]) / 2, sigmas[i], helps[i]) for i in strong]


def unexplained_pairs(
    sites: Sites, fit: ExposureFit, pairs: np.ndarray, counts: np.ndarray, folds: list[Observed]
) -> list[Family]:
    """`counts` [folds, pairs] are of odd parities."""
    shots, singles = np.array([fold.shots for fold in folds]), fit.sets.numbers(pairs.reshape(-1, 1)).reshape(-1, 2)
    own = np.stack([np.append(fold.cumulants, np.nan)[singles] for fold in folds])
    means = 1 - 2 * counts / shots[:, None]
    cumulants = (own.sum(2) + np.log(np.where(means > 1e-3, means, np.nan))) / 2
    expected = fit.covers @ fit.exposures
    variances = np.expm1(2 * expected[singles]).prod(1).clip(min=1e-12) / 4
    return strong_families(
        sites, pairs, cumulants, variances, shots, float(np.median(expected[singles])) if len(pairs) else 0
    )


def joint_faults(checks: scipy.sparse.csc_array, sides: np.ndarray, pairs: list[Family]) -> list[tuple[int, ...]]:
    """Two light mechanisms that fire together correlate each detector of one with each of the other."""
    linked: dict[int, set[int]] = collections.defaultdict(set)
    beside: dict[int, list[int]] = collections.defaultdict(list)  # along an edge; itself for one to the boundary
    found_pairs = [pair for family in pairs for pair in family.sets.tolist()]
    known = (checks.astype(bool) @ checks.astype(bool).T).nonzero() if found_pairs else ()
    for first, second in [*found_pairs, *zip(*(each.tolist() for each in known), strict=True)]:
        linked[first].add(second)
        linked[second].add(first)
    for edge in (edge for _, rows in by_weight(checks) if rows.shape[1] <= 2 for edge in rows.tolist()):
        for end, other in {(edge[0], edge[-1]), (edge[-1], edge[0])} if sides[edge[0]] == sides[edge[-1]] else ():
            beside[end].append(other)
    found = set()
    for first, second in found_pairs:
        ours, theirs = (
            [x for x in beside[a] if x in linked[b] and x != b] for a, b in ((first, second), (second, first))
        )
        found |= {tuple(sorted({first, second, a, b})) for a in ours for b in theirs if a != b and b in linked[a]}
    return sorted(members for members in found if len(members) > 2)


def usual_partners(checks: scipy.sparse.csc_array, exposures: np.ndarray) -> np.ndarray:
    """[detectors, a few]: those that most often fire with each. It stands in itself where it has too few."""
    shared = scipy.sparse.coo_array(checks @ scipy.sparse.diags_array(exposures) @ checks.T)
    order = np.lexsort((-shared.data, shared.row))
    rows, columns = shared.row[order], shared.col[order]
    ranks, partners = np.arange(len(rows)) - np.searchsorted(rows, rows), np.indices((checks.shape[0], _PARTNERS))[0]
    partners[rows[ranks < _PARTNERS], ranks[ranks < _PARTNERS]] = columns[ranks < _PARTNERS]
    return partners
