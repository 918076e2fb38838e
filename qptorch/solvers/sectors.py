"""An error model in two sectors of detectors.

In a CSS circuit most mechanisms are the sum of one that flips X detectors and one that flips Z detectors. They make
the short cycles that mislead BP. A sector's column is the parity of all mechanisms that look alike in that sector.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from qptorch.base.caching import cached_property
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.splitting import find_split

# Of the probability. Depolarising noise and relaxation give under 0.5. Under Y noise, a whole model failed 6% less than
# a split one at 0.55 and 11% less at 0.62, in four times the time; at 0.99 it failed a tenth as often.
_MOST_PAIRED_WEIGHT = 0.58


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
        hint: np.ndarray | None = None,
    ) -> None:
        self.graph, self.open_end = graph, open_end
        self.observables = observables or TannerGraph(scipy.sparse.csr_array((0, graph.variables)))
        self.compiled: dict[Any, Any] = {}
        keys = observable_keys(self.observables.matrix)
        # Matching is exact on one graph, and would not be on its halves.
        split = None if whole or graph.is_graphlike else find_split(graph.by_column, keys, open_end, hint)
        everything = np.arange(graph.variables)
        sides, self.columns = split or (np.zeros(graph.checks, int), np.stack([everything, 0 * everything - 1], 1))
        self.sides, self.columns = sides, self.columns.astype(np.int32)
        keys = keys if open_end is None or not split else keys * ~open_end
        self.sectors = [self._sector(side, np.flatnonzero(sides == side), keys) for side in range(1 + bool(split))]
        if self.sectors[-1].keys.any() and not self.sectors[0].keys.any():
            self.sectors, self.columns = self.sectors[::-1], np.ascontiguousarray(self.columns[:, ::-1])

    def __reduce__(self) -> tuple[type, tuple]:
        return SplitModel, (self.graph, self.observables, self.open_end, len(self.sectors) == 1, self.sides)

    def _sector(self, side: int, rows: np.ndarray, keys: np.ndarray) -> Sector:
        pure = self.pure(side)
        pure = pure[np.argsort(keys[pure] == 0, kind="stable")]
        chosen = pure[np.unique(self.columns[pure, side], return_index=True)[1]]
        graph = TannerGraph(self.graph.matrix[rows][:, chosen])
        return Sector(graph, rows, keys[chosen])

    def pure(self, side: int) -> np.ndarray:
        """The mechanisms that touch only this sector."""
        return np.flatnonzero(self.columns[:, 1 - side] < 0)

    def regions(self, side: int, committed: int | None) -> np.ndarray:
        """uint8 [columns], as in native/model/edge_graph.hpp: 0 is committed, 1 pending and 2 open."""
        regions, pure = np.zeros(self.sectors[side].graph.variables, np.uint8), self.pure(side)
        if self.open_end is not None and committed is not None:
            columns = self.columns[pure, side]
            regions[:] = 1
            regions[columns[pure < committed]] = 0
            is_exit = np.diff(self.sectors[side].graph.by_column.indptr) == 1
            regions[np.setdiff1d(np.flatnonzero(is_exit), columns[~self.open_end[pure]])] = 2
        return regions

    def suits(self, priors: Tensor) -> np.ndarray:
        """bool [shots], from priors on the host: whether the mechanisms that join the sectors leave them enough."""
        if len(self.sectors) == 1:
            return np.ones(len(priors), bool)
        return (priors @ self._balance).numpy() >= 0

    @cached_property
    def _balance(self) -> Tensor:
        return torch.from_numpy(np.float32(_MOST_PAIRED_WEIGHT) - (self.columns >= 0).all(1))

    @cached_property
    def has_keys(self) -> bool:
        return bool(self.sectors[0].keys.any())

    @cached_property
    def deciding(self) -> list[Sector]:
        """The sectors that hold observables, or all if there are none."""
        return [sector for sector in self.sectors if sector.keys.any()] or self.sectors

    @cached_property
    def is_graphlike(self) -> bool:
        """Whether the deciding sectors' columns are edges, as in a surface code."""
        return all(sector.graph.is_graphlike for sector in self.deciding)
