"""Parity cumulants of small sets of detectors.

The mean of (-1)^parity over a set is exp(-the exposure of the mechanisms that flip that parity), where an exposure is
-log(1 - 2p). Inclusion and exclusion over the subsets leaves the exposure of the mechanisms that flip all of the set.
That sum is its cumulant. The errors of cumulants are far less correlated than those of the means.
"""

import functools
import itertools
import math
import operator
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

LARGEST_SET = 4
_SETS_FOR_A_MECHANISM = 40  # on average; heavier mechanisms are seen through smaller sets
_BLOCK_WORDS = 1 << 15
_LEAST_MEAN = 1e-3


def by_weight(checks: scipy.sparse.csc_array) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each weight: the columns that have it, and their rows [columns, weight]."""
    weights = np.diff(checks.indptr)
    for weight in np.unique(weights[weights > 0]):
        columns = np.flatnonzero(weights == weight)
        yield columns, checks.indices[checks.indptr[columns, None] + np.arange(weight)]


def odd_counts(words: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """In how many shots each set [sets, size] has odd parity. `words` is uint64 [detectors, shots / 64]."""
    counts, step = np.empty(len(sets), np.int64), max(1, _BLOCK_WORDS // max(words.shape[1], 1))
    for first in range(0, len(sets), step):
        parities = functools.reduce(operator.ixor, (words[column] for column in sets[first : first + step].T))
        counts[first : first + step] = np.bitwise_count(parities).sum(1, dtype=np.uint32)
    return counts


class DetectorSets:
    """Every small subset of each mechanism's detectors, by rising size. `covers` is [sets, mechanisms]."""

    def __init__(self, checks: scipy.sparse.csc_array) -> None:
        self._keys = np.random.default_rng(0).integers(1, 1 << 63, checks.shape[0], np.uint64)
        groups, self.by_size = list(by_weight(checks.sorted_indices())), []
        hashes, covers = [np.zeros(1, np.uint64)], []
        for size in range(1, LARGEST_SET + 1):
            total = sum(len(columns) * math.comb(rows.shape[1], size) for columns, rows in groups)
            if not total or (size > 1 and total > _SETS_FOR_A_MECHANISM * checks.shape[1] + 10_000):
                break
            subsets = [
                (columns, rows[:, list(itertools.combinations(range(rows.shape[1]), size))])
                for columns, rows in groups
                if rows.shape[1] >= size
            ]
            sets = np.concatenate([own.reshape(-1, size) for _, own in subsets])
            owners = np.concatenate([columns.repeat(own.shape[1]) for columns, own in subsets])
            distinct, firsts, numbers = np.unique(self._keys[sets].sum(1), return_index=True, return_inverse=True)
            covers.append(scipy.sparse.csr_array((np.ones(total), (numbers, owners)), (len(firsts), checks.shape[1])))
            self.by_size.append(sets[firsts])
            hashes.append(distinct)
        self.covers = scipy.sparse.vstack(covers, "csr")
        known = np.concatenate(hashes)
        self._order = known.argsort()
        self._sorted = known[self._order]
        # [sets, subsets]: one more than the number of each subset, so that 0 is the empty one.
        self._subsets = [self._find(self._keys[sets] @ _members(sets.shape[1]).T) for sets in self.by_size]

    def _find(self, hashes: np.ndarray) -> np.ndarray:
        places = np.searchsorted(self._sorted, hashes).clip(max=len(self._sorted) - 1)
        return np.where(self._sorted[places] == hashes, self._order[places], 0)

    def numbers(self, sets: np.ndarray) -> np.ndarray:
        """-1 for a set that is not here."""
        return self._find(self._keys[sets].sum(1)) - 1

    def count(self, words: np.ndarray) -> np.ndarray:
        return np.concatenate([odd_counts(words, sets) for sets in self.by_size])

    def cumulants(self, counts: np.ndarray, shots: int) -> np.ndarray:
        """NaN for a set with a parity that is no better than a coin's."""
        means = np.append(1, 1 - 2 * counts / shots)
        logs = np.log(np.where(means > _LEAST_MEAN, means, np.nan))
        return np.concatenate([logs[subsets] @ _signs(subsets) * 2 / subsets.shape[1] for subsets in self._subsets])

    def variances(self, exposures: np.ndarray) -> np.ndarray:
        """Of each cumulant's estimate from one shot, to first order, if these exposures are the true ones."""
        cumulants, parts = np.append(0, self.covers @ exposures), []
        for subsets in self._subsets:
            members, walsh = (
                _members(subsets.shape[1].bit_length() - 1).astype(int),
                scipy.linalg.hadamard(subsets.shape[1]),
            )
            within = (members @ members.T == members.sum(1)[:, None]) * (-2.0) ** (members.sum(1)[:, None] - 1)
            means = np.exp(-(cumulants[subsets] @ within).clip(max=12))
            probabilities, influences = means @ walsh / len(walsh), (_signs(subsets) / means) @ walsh * 2 / len(walsh)
            parts.append((probabilities * influences**2).sum(1))
        return np.concatenate(parts).clip(min=1e-12)


def _members(size: int) -> np.ndarray:
    """uint64 [subsets, size]."""
    return (np.arange(1 << size)[:, None] >> np.arange(size) & 1).astype(np.uint64)


def _signs(subsets: np.ndarray) -> np.ndarray:
    return (-1.0) ** np.bitwise_count(np.arange(subsets.shape[1]))


def incidence(sets: Any, rows: int) -> scipy.sparse.csc_array:
    """[rows, sets]."""
    members = np.fromiter(itertools.chain.from_iterable(sets), int)
    starts = np.cumsum([0, *map(len, sets)])
    return scipy.sparse.csc_array((np.ones(len(members), np.int8), members, starts), (rows, len(sets)))
