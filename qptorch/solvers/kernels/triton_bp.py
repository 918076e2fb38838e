"""Launches the Triton kernel of BP behind the common interface."""

import math
from typing import get_args

import torch
from torch import Tensor

from qptorch.base.caching import kept_in
from qptorch.base.interrupts import check_interrupt
from qptorch.base.triton_launch import Cost
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.kernels.factored import FactoredGraph
from qptorch.solvers.kernels.interface import (
    POSTERIOR_LIMIT,
    SECTOR_LIMIT,
    SYNC_INTERVAL,
    Beliefs,
    BpOptions,
    SectorBeliefs,
    Summary,
)
from qptorch.solvers.kernels.tiles import TILE_EDGES, Layer, Tiles
from qptorch.solvers.kernels.triton_kernels import propagate_beliefs
from qptorch.solvers.sectors import SplitModel

_CACHED_TILES = 12  # whose messages and posteriors fit a program's share of the caches, which is about 80 kB
_EDGE_OPERATIONS, _VARIABLE_OPERATIONS = 90, 45


class TritonBp:
    def __init__(self, graph: TannerGraph) -> None:
        self.graph = graph

    def __call__(self, syndromes: Tensor, priors: Tensor, options: BpOptions) -> Beliefs:
        graph, layered = self.graph, options.layered
        tiles = kept_in(graph.compiled, (Tiles, layered), lambda: Tiles.of(graph, layered))
        return _propagate(graph, tiles, syndromes, priors, options)[0]


class TritonSectorBp:
    def __init__(self, model: SplitModel) -> None:
        self.model, self.factored = model, FactoredGraph.of(model)

    def __call__(self, syndromes: Tensor, priors: Tensor, iterations: int) -> list[SectorBeliefs]:
        factored, pad, columns = self.factored, torch.nn.functional.pad, self.factored.columns
        graph, layers = factored.graph, (Layer(factored.layers[x], factored.limit(x)) for x in factored.schedule)
        tiles = kept_in(graph.compiled, Tiles, lambda: Tiles(graph, list(layers)))
        fired = pad(syndromes.index_select(1, factored.rows.on(syndromes.device)), (columns, 0))
        options = BpOptions(iterations, layered=True, summary="mean")
        beliefs, messages = _propagate(graph, tiles, fired, pad(priors, (columns, 0), value=0.5), options, columns)
        links = messages.index_select(1, factored.link_edges.on(messages.device))
        return factored.beliefs(torch.sigmoid(-beliefs.llrs).T, -links.log().T)


def _propagate(
    graph: TannerGraph, tiles: Tiles, syndromes: Tensor, priors: Tensor, options: BpOptions, columns: int | None = None
) -> tuple[Beliefs, Tensor]:
    """With the last messages. BP in sectors reports its `columns` alone, and runs all its iterations."""
    shots, priors, stops = len(syndromes), priors.float().contiguous(), columns is None
    reported = graph.variables if columns is None else columns
    messages, posteriors, llrs = (priors.new_empty(shots, size) for size in (graph.edges, graph.variables, reported))
    decisions, converged = syndromes.new_empty(shots, reported), syndromes.new_empty(shots)
    arguments = (
        syndromes.contiguous().view(torch.int8), priors, messages, posteriors, llrs if options.summary == "last" else
        torch.empty_like(llrs), llrs, decisions.view(torch.int8), converged.view(torch.int8),
        *(each.on(syndromes.device) for each in (tiles.limits, *tiles.indices)), tiles.count, graph.checks,
        graph.variables, graph.edges, reported, graph.variables * (len(priors) > 1),
        math.exp(POSTERIOR_LIMIT if stops else SECTOR_LIMIT), int(options.layered), float(options.min_sum_scale),
        get_args(Summary).index(options.summary), int(stops),
    )  # fmt: skip
    for first in range(0, options.iterations, SYNC_INTERVAL):
        check_interrupt()
        if first and stops and converged.all():
            break
        last = min(first + SYNC_INTERVAL, options.iterations)
        cost = _cost(graph, tiles, options._replace(iterations=last - first), reported, shots)
        propagate_beliefs((shots,), cost, *arguments, first, last)
    return Beliefs(llrs, decisions, converged), messages


def _cost(graph: TannerGraph, tiles: Tiles, options: BpOptions, reported: int, shots: int) -> Cost:
    """If no shot converges."""
    edges, variables, floods = tiles.edges, graph.variables, not options.layered
    summaries = 12 * reported * (options.summary != "last")
    # Each edge's message is read and written, and its posterior is read. Then one of the two is used again.
    own = 16 * edges + 8 * variables * floods + summaries
    least = 8 * edges + (12 if floods else 8) * variables + summaries
    indices = 4 * edges + 13 * graph.checks + (4 * edges + 12 * variables) * floods
    outside = 4 * graph.edges + 8 * variables + 9 * reported  # the iterations
    memory = options.iterations * (least if tiles.span <= _CACHED_TILES else own) + outside + 4 * variables
    cache = options.iterations * (own + indices) + outside + 8 * graph.edges
    operations = options.iterations * (_EDGE_OPERATIONS * TILE_EDGES * tiles.count + _VARIABLE_OPERATIONS * variables)
    round_trips = options.iterations * tiles.count * (5 + 4 * floods)
    return Cost(shots * memory, shots * cache, shots * operations, round_trips)
