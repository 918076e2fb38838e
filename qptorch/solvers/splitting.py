"""Finds the two sectors of a check matrix, from the matrix alone.

A set of checks is named by the XOR of their random hashes, so that a part of a mechanism can be looked up.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from qptorch.base.sparse import column_hashes
from qptorch.solvers.two_graphs import two_graphs

_SEARCHED_WEIGHT = 8  # the search for a sum doubles with each detector; heavier mechanisms are only checked after it
_SEARCH_BLOCK = 1 << 20  # subsets that are looked up at once
_LARGE_SHARE, _MOST_LARGE = 0.1, 32  # components that are placed one at a time; each costs a pass over the matrix
_LEAST_PAIRED_SHARE = 0.1  # of the mechanisms; with fewer, the cycles that they make do BP little harm


class _HashSet:
    """Open addressing, for all hashes at once. The table is mostly empty, so few need a second look."""

    def __init__(self, hashes: np.ndarray) -> None:
        self.hashes, self.mask = hashes, (1 << (8 * len(hashes)).bit_length()) - 1
        self.table = np.full(self.mask + 1, -1, np.int32)
        left = np.arange(len(hashes), dtype=np.int32)
        slots = hashes.view(np.int64) & self.mask
        while len(left):
            is_free = self.table[slots] < 0
            self.table[slots[is_free]] = len(hashes)
            np.minimum.at(self.table, slots[is_free], left[is_free])
            is_displaced = hashes[self.table[slots]] != hashes[left]
            left, slots = left[is_displaced], slots[is_displaced] + 1 & self.mask

    def find(self, hashes: np.ndarray, probe: int = 0) -> np.ndarray:
        """The first index with each hash, or -1."""
        found = self.table[hashes.view(np.int64) + probe & self.mask]
        if (is_other := (found >= 0) & (self.hashes[found] != hashes)).any():
            found[is_other] = self.find(hashes[is_other], probe + 1)
        return found


def find_split(
    matrix: scipy.sparse.csc_array, keys: np.ndarray, open_end: np.ndarray | None = None, hint: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray] | None:
    """Each check's side and each mechanism's columns, or None if the model does not split.

    The mechanisms that `open_end` marks have lost checks, so their parts' observables need not add up to theirs.
    `hint` has sides to try first.
    """
    row_hashes = np.random.default_rng(1).integers(1, 1 << 63, matrix.shape[0], np.uint64)
    is_open = np.zeros(len(keys), bool) if open_end is None else open_end
    if hint is not None and (split := _columns(matrix, keys, is_open, row_hashes, hint)):
        return split
    # What is left of an open mechanism looks like a boundary edge that does not exist, and misplaces its checks.
    for evidence in [matrix[:, ~is_open], matrix] if 0 < is_open.sum() < len(keys) else [matrix]:
        for sides in _possible_sides(evidence, row_hashes):
            if sides is not None and (split := _columns(matrix, keys, is_open, row_hashes, sides)):
                return split
    return None


def _possible_sides(matrix: scipy.sparse.csc_array, row_hashes: np.ndarray) -> Iterator[np.ndarray | None]:
    known = _HashSet(column_hashes(matrix, row_hashes))
    simple = matrix[:, _not_sums(matrix, row_hashes, known)].astype(bool)
    components = scipy.sparse.csgraph.connected_components(simple @ simple.T, directed=False)[1]
    ways = [
        lambda: _place(matrix, row_hashes, known, components),
        lambda: two_graphs(matrix, row_hashes, lambda each: known.find(each) >= 0),
    ]
    sizes = np.bincount(components)
    is_in_fragments = (sizes > _LARGE_SHARE * sizes.max()).sum() > _MOST_LARGE
    return (way() for way in (ways[::-1] if is_in_fragments else ways))


def _columns(
    matrix: scipy.sparse.csc_array, keys: np.ndarray, is_open: np.ndarray, row_hashes: np.ndarray, sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """None unless each part of a mechanism is a mechanism too, with observables that add up."""
    hashes = column_hashes(matrix, row_hashes)
    first = column_hashes(matrix, row_hashes * (sides == 0))
    second, known = hashes ^ first, _HashSet(hashes)
    # An open mechanism joins one with the same checks, and takes its observables: a closed one's, if there is any.
    closed_first = np.argsort(is_open, kind="stable")
    alike = closed_first[_HashSet(hashes[closed_first]).find(hashes)] if is_open.any() else slice(None)
    keys = np.where(is_open, (keys * ~is_open)[alike], keys)
    paired, effects = (first != 0) & (second != 0), _HashSet(hashes ^ keys)
    own = effects.find(hashes ^ keys)
    parts = np.where(((second == 0)[:, None] == [True, False]) & ~paired[:, None], own[:, None], -1)
    for side, half in enumerate((first, second)):
        found = known.find(half[paired & is_open])
        parts[paired & is_open, side] = np.where(found < 0, -1, own[found])
    left = np.flatnonzero(paired & ~is_open)
    for guess in range(4):  # the observables are all the first part's, or none, or what either part has alone
        ours, theirs, both = first[left], second[left], keys[left]
        key = (
            (both, 0 * both)[guess]
            if guess < 2
            else (keys[known.find(ours)], both ^ keys[known.find(theirs)])[guess - 2]
        )
        parts[left] = np.stack([effects.find(ours ^ key), effects.find(theirs ^ both ^ key)], axis=1)
        left = left[(parts[left] < 0).any(1)]
    if (parts[paired] < 0).any() or paired.mean() < _LEAST_PAIRED_SHARE:
        return None
    for column in parts.T:
        is_used = np.zeros(len(column) + 1, bool)
        is_used[column + 1] = True
        column[:] = np.append(-1, is_used[1:].cumsum() - 1)[column + 1]
    return sides, parts


def _not_sums(matrix: scipy.sparse.csc_array, row_hashes: np.ndarray, known: _HashSet) -> np.ndarray:
    """The light mechanisms that are not the disjoint sum of two others."""
    weights, found = np.diff(matrix.indptr), [np.zeros(0, int)]
    for weight in range(2, min(weights.max(), _SEARCHED_WEIGHT) + 1):
        alike, step = np.flatnonzero(weights == weight), _SEARCH_BLOCK >> weight
        for block in np.split(alike, range(step, len(alike), step)):
            subsets = np.zeros((len(block), 1), np.uint64)
            for place in range(weight - 1):
                subsets = np.hstack([subsets, subsets ^ row_hashes[matrix.indices[matrix.indptr[block] + place], None]])
            owners, places = np.nonzero(known.find(subsets[:, 1:]) >= 0)
            sums = owners[known.find(known.hashes[block[owners]] ^ subsets[owners, places + 1]) >= 0]
            found.append(np.delete(block, sums))
    return np.concatenate(found)


def _place(
    matrix: scipy.sparse.csc_array, row_hashes: np.ndarray, known: _HashSet, components: np.ndarray
) -> np.ndarray:
    """Gives each component a side: large ones in turn, then the fragments that boundaries leave, all at once.

    A mechanism whose other checks are placed speaks for the side that makes it a pair of known mechanisms, and
    loudly against one that leaves it unknown.
    """
    sizes, sides = np.bincount(components), np.full(components.max() + 1, -1)
    largest, *large = (
        c for c in np.argsort(-sizes, kind="stable")[:_MOST_LARGE] if sizes[c] > _LARGE_SHARE * sizes.max()
    )
    sides[largest] = 0
    members = scipy.sparse.csr_array((np.ones(len(components)), (components, np.arange(len(components)))))
    touches = scipy.sparse.csr_array((members @ matrix).astype(bool), dtype=float)
    for turn in [*large, *[slice(None)] * 3]:
        if (sides >= 0).all():
            break
        is_open = (sides < 0) @ touches > 0
        if 2 * is_open.sum() < len(is_open):  # the others have nothing more to say
            matrix, touches = matrix[:, is_open], touches[:, is_open]
        first, second, rest = (column_hashes(matrix, row_hashes * (sides[components] == side)) for side in (0, 1, -1))
        speaks = ((sides < 0) @ touches == 1) & (first | second != 0)
        scores = []
        for ours, theirs in ((first ^ rest, second), (second ^ rest, first)):
            fits = (known.find(ours) >= 0) & (known.find(theirs) >= 0)
            scores.append(touches @ (speaks * (theirs != 0) * np.where(fits, 1, -1e6)))
        is_due = np.zeros(len(sides), bool)
        is_due[turn] = True
        is_due &= (sides < 0) & ((touches @ speaks > 0) | (not isinstance(turn, slice)))
        sides[is_due] = (scores[1] > scores[0])[is_due]
    return sides.clip(min=0)[components]
