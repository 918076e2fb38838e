"""Launches the Triton kernel of BP behind the common interface."""

import math
from typing import get_args

import numpy as np
import torch
from torch import Tensor

from qptorch.base.caching import kept_in
from qptorch.base.interrupts import check_interrupt
from qptorch.base.tensors import Constant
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
from qptorch.solvers.kernels.tiles import CLOSED, EDGES_AT_ONCE, MESSAGES_AT_ONCE, ROWS, Layer, Tiles
from qptorch.solvers.kernels.triton_kernels import LINE, propagate_beliefs
from qptorch.solvers.sectors import SplitModel

_CACHED_SLOTS = 9000  # whose messages and posteriors fit a program's share of the second cache, about 48 kB
_SLOT_OPERATIONS, _VARIABLE_OPERATIONS = 70, 78  # counted in the code for sm_90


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
        graph, (tiles, link_slots) = factored.graph, kept_in(factored.graph.compiled, Tiles, self._tiles)
        fired = pad(syndromes.index_select(1, factored.rows.on(syndromes.device)), (columns, 0))
        options = BpOptions(iterations, layered=True, summary="mean")
        beliefs, messages = _propagate(graph, tiles, fired, pad(priors, (columns, 0), value=0.5), options, columns)
        links = messages.index_select(1, link_slots.on(messages.device))
        return factored.beliefs(torch.sigmoid(-beliefs.llrs).T, -links.log().T)

    def _tiles(self) -> tuple[Tiles, Constant]:
        """With the slots of the links' messages to their columns."""
        factored = self.factored
        degrees = np.diff(factored.graph.matrix.indptr)
        ordered = (checks[np.argsort(degrees[checks], kind="stable")] for checks in factored.layers)
        layers = [Layer(checks, factored.limit(index)) for index, checks in enumerate(ordered)]
        tiles = Tiles(factored.graph, layers, factored.schedule)
        return tiles, Constant(tiles.slot_of_edge[factored.graph.matrix.indptr[: factored.columns]])


def _propagate(
    graph: TannerGraph, tiles: Tiles, syndromes: Tensor, priors: Tensor, options: BpOptions, columns: int | None = None
) -> tuple[Beliefs, Tensor]:
    """With the last messages. BP in sectors reports its `columns` alone, and runs all its iterations."""
    shots, priors, stops = len(syndromes), priors.float().contiguous(), columns is None
    reported = graph.variables if columns is None else columns
    messages, posteriors, llrs = (priors.new_empty(shots, size) for size in (tiles.slots, graph.variables, reported))
    decisions, converged = syndromes.new_empty(shots, reported), syndromes.new_empty(shots)
    arguments = (
        syndromes.contiguous().view(torch.int8), priors, messages, posteriors, llrs if options.summary == "last" else
        torch.empty_like(llrs), llrs, decisions.view(torch.int8), converged.view(torch.int8),
        *(each.on(syndromes.device) for each in (tiles.limits, *tiles.indices)), tiles.count, tiles.widest_variable,
        graph.checks, graph.variables, tiles.slots, reported, graph.variables * (len(priors) > 1),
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
    slots, variables, floods = tiles.visited_slots, graph.variables, not options.layered
    summarised, groups = reported * (options.summary != "last"), -(-tiles.widest_variable // MESSAGES_AT_ONCE)
    # A message leaves memory and returns once, and so does a posterior, if the cache holds them while they are in use.
    memory = 8 * slots + 12 * summarised
    if floods:
        memory += 12 * variables + 8 * tiles.edges * (tiles.slots_in_use > _CACHED_SLOTS)
    else:
        memory += 8 * (variables if tiles.slots <= _CACHED_SLOTS else tiles.edges)
    cache = 16 * slots + 12 * tiles.edges + 5 * graph.checks + 12 * summarised
    cache += (12 + 4 * MESSAGES_AT_ONCE * groups) * variables if floods else 4 * slots
    operations = _SLOT_OPERATIONS * ROWS * EDGES_AT_ONCE * tiles.steps + 20 * summarised
    operations += _VARIABLE_OPERATIONS * groups * CLOSED * tiles.blocks * floods
    trips = tiles.count + 3 * tiles.steps + (3 * groups - 1) * tiles.blocks * floods + summarised // LINE.value + 12
    once = 4 * tiles.slots + 8 * variables + 9 * reported
    return Cost(
        shots * (options.iterations * memory + once),
        shots * (options.iterations * cache + once),
        shots * (options.iterations * operations + 30 * variables),
        options.iterations * trips + (variables + reported) // LINE.value,
    )
