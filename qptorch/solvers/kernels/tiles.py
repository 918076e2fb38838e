"""The order in which the Triton kernel of BP walks a graph: a tile of checks at a time, with a thread for each."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from qptorch.base.tensors import Constant
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.kernels.interface import MESSAGE_LIMIT

ROWS, EDGES_AT_ONCE = 64, 8  # checks of a tile, and the edges of each whose loads overlap
CLOSED, MESSAGES_AT_ONCE = 256, 4  # variables that are closed together, and likewise
_SORTED_CHECKS = 128  # that are sorted by degree together; more would fill the tiles better, and leave the cache


class Layer(NamedTuple):
    """Checks that may be updated at once."""

    checks: np.ndarray
    limit: float = MESSAGE_LIMIT  # on their messages


class Tiles:
    """A tile keeps its checks' first edges in consecutive slots, then their second ones, so that loads are whole lines.

    A variable is closed by the tile that has its last check. Only flooding uses that. Padding is -1. `schedule` lists
    the layers of an iteration, and may repeat some.
    """

    def __init__(self, graph: TannerGraph, layers: Sequence[Layer], schedule: Sequence[int] | None = None) -> None:
        rows, degrees = graph.matrix, np.diff(graph.matrix.indptr)
        order, layer_sizes = np.concatenate([x.checks for x in layers]), np.array([len(x.checks) for x in layers])
        row = _places_in_runs(layer_sizes) % ROWS
        tile, firsts = (row == 0).cumsum() - 1, np.flatnonzero(row == 0)
        sizes, widths = np.bincount(tile), np.maximum.reduceat(degrees[order], firsts)
        first_slots = np.append(0, (sizes * widths).cumsum())

        check, column = order.repeat(degrees[order]), _places_in_runs(degrees[order])
        tile_of_edge, edges = tile.repeat(degrees[order]), rows.indptr[check] + column
        self.slots, self.slot_of_edge = int(first_slots[-1]), np.zeros(graph.edges, np.int64)
        self.slot_of_edge[edges] = first_slots[tile_of_edge] + column * sizes[tile_of_edge] + row.repeat(degrees[order])
        variables = np.full(self.slots, -1)
        variables[self.slot_of_edge] = rows.indices

        opening, closing = np.full(graph.variables, len(sizes)), np.full(graph.variables, -1)
        np.minimum.at(opening, rows.indices[edges], tile_of_edge)
        np.maximum.at(closing, rows.indices[edges], tile_of_edge)
        closed = np.argsort(closing, kind="stable")
        first_closed = closing[closed].searchsorted(np.arange(len(sizes) + 1))
        slots_of = type(rows)((self.slot_of_edge + 1, rows.indices, rows.indptr), rows.shape).tocsc()[:, closed]
        counts, offsets = np.diff(slots_of.indptr), np.arange(MESSAGES_AT_ONCE)[:, None]
        leading = np.where(offsets < counts, slots_of.data.take(slots_of.indptr[:-1] + offsets, mode="clip") - 1, -1)

        layer_of = np.arange(len(layers)).repeat(layer_sizes)[firsts]
        visits = np.concatenate([np.flatnonzero(layer_of == x) for x in schedule]) if schedule else tile[firsts]
        table = np.c_[firsts, sizes, widths, first_slots[:-1], first_closed[:-1], first_closed[1:]][visits]
        arrays = table, order, variables, closed, leading, slots_of.indptr, slots_of.data - 1, rows.indptr, rows.indices
        self.indices = [Constant(array.astype(np.int32)) for array in arrays]
        self.limits = Constant(np.exp([layers[x].limit for x in layer_of[visits]], dtype=np.float32))
        self.count, self.widest_variable = len(visits), int(counts.max())

        # For the model of its speed. All but the last are an iteration's.
        self.edges = int(np.bincount(tile_of_edge, minlength=len(sizes))[visits].sum())
        self.visited_slots, self.steps = int((sizes * widths)[visits].sum()), _groups(widths[visits], EDGES_AT_ONCE)
        self.blocks, used = _groups(np.diff(first_closed), CLOSED), closing >= 0
        self.slots_in_use = float((first_slots[closing[used] + 1] - first_slots[opening[used]]).mean())

    @classmethod
    def of(cls, graph: TannerGraph, layered: bool) -> Self:
        degrees = np.diff(graph.matrix.indptr)
        if not layered:
            return cls(graph, [Layer(np.lexsort((degrees, np.arange(graph.checks) // _SORTED_CHECKS)))])
        return cls(graph, [Layer(np.flatnonzero(graph.colours == colour)) for colour in np.unique(graph.colours)])


def _places_in_runs(lengths: np.ndarray) -> np.ndarray:
    return np.arange(lengths.sum()) - (lengths.cumsum() - lengths).repeat(lengths)


def _groups(counts: np.ndarray, size: int) -> int:
    return int((-(-counts // size)).sum())
