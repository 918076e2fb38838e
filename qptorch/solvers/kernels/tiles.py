"""The order in which the Triton kernel of BP walks a graph: a tile of checks at a time, forward through the run."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from qptorch.base.tensors import Constant
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.kernels.interface import MESSAGE_LIMIT

TILE_EDGES, LEAST_WIDTH = 1024, 8  # a tile's checks are padded to one width, which is a power of two
_LAYERED_CHECKS = 256  # that are sorted by colour together; more would fill the tiles better, and leave the cache


class Layer(NamedTuple):
    """Checks that may be updated at once."""

    checks: np.ndarray
    limit: float = MESSAGE_LIMIT  # on their messages


class Tiles:
    """A variable is closed by the tile that has its last check. Only flooding uses that."""

    def __init__(self, graph: TannerGraph, layers: Sequence[Layer]) -> None:
        rows, degrees = graph.matrix, np.diff(graph.matrix.indptr)
        order = np.concatenate([layer.checks for layer in layers])
        cuts = [(*cut, layer.limit) for layer in layers for cut in _cut(degrees[layer.checks])]
        sizes, widths, limits = map(np.array, zip(*cuts, strict=True))
        tile_of = np.zeros(graph.checks, int)
        tile_of[order] = np.arange(len(sizes)).repeat(sizes)
        opening, closing = np.full(graph.variables, len(sizes)), np.full(graph.variables, -1)
        np.minimum.at(opening, rows.indices, tile_of.repeat(degrees))
        np.maximum.at(closing, rows.indices, tile_of.repeat(degrees))
        closed = np.argsort(closing, kind="stable")
        numbered = type(rows)((np.arange(1, graph.edges + 1), rows.indices, rows.indptr), rows.shape).tocsc()[:, closed]
        firsts = np.cumsum([0, *sizes]), closing[closed].searchsorted(np.arange(len(sizes) + 1))
        table = np.stack([*firsts, [*widths, 0]], axis=1)

        self.count, self.edges, self.limits = len(sizes), int(degrees[order].sum()), Constant(np.exp(limits, dtype="f"))
        self.span = int((closing - opening).max()) + 1  # the tiles for which a variable stays in use
        arrays = table, order, rows.indptr, rows.indices, closed, numbered.indptr, numbered.data - 1
        self.indices = [Constant(array.astype(np.int32)) for array in arrays]

    @classmethod
    def of(cls, graph: TannerGraph, layered: bool) -> Self:
        if not layered:
            return cls(graph, [Layer(np.arange(graph.checks))])
        parts = np.split(graph.serial_order, range(_LAYERED_CHECKS, graph.checks, _LAYERED_CHECKS))
        colours = graph.colours
        return cls(graph, [Layer(part[colours[part] == x]) for part in parts for x in np.unique(colours[part])])


def fits_tiles(graph: TannerGraph) -> bool:
    return bool(graph.edges and np.diff(graph.matrix.indptr).max() <= TILE_EDGES)


def _cut(degrees: np.ndarray) -> Iterator[tuple[int, int]]:
    """The checks and the width of each tile."""
    widths, first = np.maximum(1 << np.ceil(np.log2(degrees.clip(min=1))).astype(int), LEAST_WIDTH), 0
    while first < len(widths):
        widest = np.maximum.accumulate(widths[first : first + TILE_EDGES // LEAST_WIDTH])
        size = int((widest * np.arange(1, len(widest) + 1) <= TILE_EDGES).sum())
        yield size, int(widest[size - 1])
        first += size
