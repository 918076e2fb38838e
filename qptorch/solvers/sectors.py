"""Splits an error model into two sectors of detectors, from its check matrix alone.

In a CSS circuit most mechanisms are the sum of one that flips X detectors and one that flips Z detectors. They make
the short cycles that mislead BP. A sector's column is the parity of all mechanisms that look alike in that sector.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import torch
from torch import Tensor

from qptorch.solvers.graph import TannerGraph

_SEARCHED_WEIGHT = 8  # the search for a sum doubles with each detector; heavier mechanisms are only checked after it
_SEARCH_BLOCK = 1 << 20
_LARGE_SHARE, _MOST_LARGE = 0.1, 32  # components that are placed one at a time
_LEAST_PAIRED_SHARE = 0.1  # of the mechanisms; with fewer, the cycles that they make do BP little harm
_MOST_PAIRED_WEIGHT = float(__import__("os").environ.get("MPW", 0.7))  # of their probability; depolarising noise gives under 0.45


def observable_keys(observables: scipy.sparse.sparray) -> np.ndarray:
    """uint64 [variables]. Over a set of variables, the XOR of these names the observables that the set flips."""
    entries, keys = observables.tocoo(), np.zeros(observables.shape[1], np.uint64)
    own = np.random.default_rng(0).integers(1, 1 << 63, observables.shape[0], np.uint64)
    np.bitwise_xor.at(keys, entries.col, own[entries.row])
    return keys


class Sector(NamedTuple):
    graph: TannerGraph  # [its checks, its columns]
    rows: np.ndarray  # each check's place in the syndrome
    keys: np.ndarray  # uint64 [columns]


class SplitModel:
    """One sector or two; the first holds observables. `columns` is int32 [mechanisms, 2], with -1 for none.

    Every column has a pure mechanism, so any choice of columns is some error. With `open_end`, as in a window, the
    mechanisms that it marks have lost detectors, and their observables say nothing of their columns. A `whole`
    model is left in one sector.
    """

    def __init__(
        self,
        graph: TannerGraph,
        observables: TannerGraph | None = None,
        open_end: np.ndarray | None = None,
        whole: bool = False,
    ) -> None:
        self.graph, self.open_end = graph, open_end
        self.observables = observables or TannerGraph(scipy.sparse.csr_array((0, graph.variables)))
        self.compiled: dict[Any, Any] = {}
        keys = observable_keys(self.observables.matrix)
        split = _split(graph.by_column, keys * (open_end is None)) if graph.edges and not whole else None
        everything = np.arange(graph.variables)
        sides, self.columns = split or (np.zeros(graph.checks, int), np.stack([everything, 0 * everything - 1], 1))
        self.columns = self.columns.astype(np.int32)
        keys = keys if open_end is None or not split else keys * ~open_end
        self.sectors = [self._sector(side, np.flatnonzero(sides == side), keys) for side in range(1 + bool(split))]
        if self.sectors[-1].keys.any() and not self.sectors[0].keys.any():
            self.sectors, self.columns = self.sectors[::-1], np.ascontiguousarray(self.columns[:, ::-1])

    def __reduce__(self) -> tuple[type, tuple]:
        return SplitModel, (self.graph, self.observables, self.open_end, len(self.sectors) == 1)

    def _sector(self, side: int, rows: np.ndarray, keys: np.ndarray) -> Sector:
        pure = self.pure(side)
        pure = pure[np.argsort(keys[pure] == 0, kind="stable")]
        chosen = pure[np.unique(self.columns[pure, side], return_index=True)[1]]
        graph = TannerGraph(self.graph.matrix[rows][:, chosen])
        return Sector(graph, rows, keys[chosen])

    def pure(self, side: int) -> np.ndarray:
        """The mechanisms that touch only this sector."""
        return np.flatnonzero(self.columns[:, 1 - side] < 0)

    def tenses(self, side: int, committed: int | None) -> np.ndarray:
        """uint8 [columns], as in native/model/edge_graph.hpp: 0 is committed, 1 pending and 2 open."""
        tenses, pure = np.zeros(self.sectors[side].graph.variables, np.uint8), self.pure(side)
        if self.open_end is not None and committed is not None:
            columns = self.columns[pure, side]
            tenses[:] = 1
            tenses[columns[pure < committed]] = 0
            is_exit = np.diff(self.sectors[side].graph.by_column.indptr) == 1
            tenses[np.setdiff1d(np.flatnonzero(is_exit), columns[~self.open_end[pure]])] = 2
        return tenses

    def suits(self, priors: Tensor) -> np.ndarray:
        """bool [shots], from priors on the host: whether the mechanisms that join the sectors leave them enough."""
        if len(self.sectors) == 1:
            return np.ones(len(priors), bool)
        return (priors @ self._balance).numpy() >= 0

    @functools.cached_property
    def _balance(self) -> Tensor:
        return torch.from_numpy(np.float32(_MOST_PAIRED_WEIGHT) - (self.columns >= 0).all(1))

    @functools.cached_property
    def has_keys(self) -> bool:
        return bool(self.sectors[0].keys.any())

    @functools.cached_property
    def deciding(self) -> list[Sector]:
        """The sectors that hold observables, or all if there are none."""
        return [sector for sector in self.sectors if sector.keys.any()] or self.sectors

    @functools.cached_property
    def is_graphlike(self) -> bool:
        """Whether the deciding sectors' columns are edges, as in a surface code."""
        return all(np.diff(sector.graph.by_column.indptr).max(initial=0) <= 2 for sector in self.deciding)


class _HashSet:
    """Membership for 64-bit hashes. A bit table turns most of the absent ones away before the search."""

    def __init__(self, hashes: np.ndarray) -> None:
        self.sorted, self.firsts = np.unique(hashes, return_index=True)
        self.mask = np.uint64((1 << (16 * len(hashes)).bit_length()) - 1)
        self.table = np.zeros(int(self.mask) + 1, bool)
        self.table[hashes & self.mask] = True

    def find(self, hashes: np.ndarray) -> np.ndarray:
        """The first index with each hash, or -1."""
        found, likely = np.full(hashes.shape, -1), self.table[hashes & self.mask]
        places = np.searchsorted(self.sorted, hashes[likely]).clip(max=len(self.sorted) - 1)
        found[likely] = np.where(self.sorted[places] == hashes[likely], self.firsts[places], -1)
        return found


def _column_hashes(matrix: scipy.sparse.csc_array, row_hashes: np.ndarray) -> np.ndarray:
    running = np.bitwise_xor.accumulate(np.append(np.uint64(0), row_hashes[matrix.indices]))
    return running[matrix.indptr[1:]] ^ running[matrix.indptr[:-1]]


def _split(matrix: scipy.sparse.csc_array, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Each check's side and each mechanism's columns, or None if the model does not split."""
    row_hashes = np.random.default_rng(1).integers(1, 1 << 63, matrix.shape[0], np.uint64)
    hashes = _column_hashes(matrix, row_hashes)
    known = _HashSet(hashes)
    simple = matrix[:, _not_sums(matrix, row_hashes, hashes, known)].astype(bool)
    components = scipy.sparse.csgraph.connected_components(simple @ simple.T, directed=False)[1]
    sides = _place(matrix, row_hashes, known, components)

    first = _column_hashes(matrix, row_hashes * (sides == 0))
    second, effects = hashes ^ first, _HashSet(hashes ^ keys)
    paired = (first != 0) & (second != 0)
    own = effects.find(hashes ^ keys)
    parts = np.where(((second == 0)[:, None] == [True, False]) & ~paired[:, None], own[:, None], -1)
    for first_key in (keys, 0 * keys, keys[known.find(first)], keys ^ keys[known.find(second)]):
        left = np.flatnonzero(paired & (parts < 0).any(1))
        parts[left, 0] = effects.find((first ^ first_key)[left])
        parts[left, 1] = effects.find((second ^ keys ^ first_key)[left])
    if (parts[paired] < 0).any() or paired.mean() < _LEAST_PAIRED_SHARE:
        return None
    for column in parts.T:
        column[column >= 0] = np.unique(column[column >= 0], return_inverse=True)[1]
    return sides, parts


def _not_sums(
    matrix: scipy.sparse.csc_array, row_hashes: np.ndarray, hashes: np.ndarray, known: _HashSet
) -> np.ndarray:
    """The light mechanisms that are not the disjoint sum of two others."""
    weights, found = np.diff(matrix.indptr), [np.zeros(0, int)]
    for weight in range(2, _SEARCHED_WEIGHT + 1):
        alike, step = np.flatnonzero(weights == weight), _SEARCH_BLOCK >> weight
        for block in np.split(alike, range(step, len(alike), step)):
            subsets = np.zeros((len(block), 1), np.uint64)
            for place in range(weight - 1):
                subsets = np.hstack([subsets, subsets ^ row_hashes[matrix.indices[matrix.indptr[block] + place], None]])
            owners, places = np.nonzero(known.find(subsets[:, 1:]) >= 0)
            sums = owners[known.find(hashes[block[owners]] ^ subsets[owners, places + 1]) >= 0]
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
        first, second, rest = (_column_hashes(matrix, row_hashes * (sides[components] == side)) for side in (0, 1, -1))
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
