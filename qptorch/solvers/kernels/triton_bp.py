"""Launches the Triton kernels behind the common interface."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qptorch.base.interrupts import check_interrupt
from qptorch.base.triton_launch import Launch
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.kernels import triton_kernels as kernels
from qptorch.solvers.kernels.factored import FactoredGraph
from qptorch.solvers.kernels.interface import MESSAGE_LIMIT, SYNC_INTERVAL, Beliefs, BpOptions, SectorBeliefs
from qptorch.solvers.kernels.portable import llrs_of, reported_llrs
from qptorch.solvers.sectors import SplitModel

# One shot to a thread.
_UPDATE_CHECKS = Launch(kernels.update_checks, block=128)
_UPDATE_VARIABLES = Launch(kernels.update_variables, block=128)
_MARK_UNSATISFIED = Launch(kernels.mark_unsatisfied, block=128)
# A check reads an edge's posterior and message in each direction, keeps a float between them, and writes the message.
_EDGE_BYTES, _LAYERED_EDGE_BYTES = 28, 32


class _Indices(NamedTuple):
    """int64 throughout, as edges x shots passes 2^31."""

    check_starts: Tensor
    variables: Tensor
    variable_starts: Tensor
    edges: Tensor
    layers: list[Tensor]


def _on_device(values: np.ndarray, device: torch.device) -> Tensor:
    return torch.from_numpy(values.astype(np.int64)).to(device)


class TritonBp:
    def __init__(self, graph: TannerGraph) -> None:
        self.graph = graph

    def _indices(self, device: torch.device, layered: bool) -> _Indices:
        graph, key = self.graph, ("triton", device, layered)
        if key not in graph.compiled:
            on_device = functools.partial(_on_device, device=device)
            rows, colours = graph.matrix, graph.colours if layered else np.zeros(graph.checks)
            graph.compiled[key] = _Indices(
                on_device(rows.indptr),
                on_device(rows.indices),
                on_device(graph.by_column.indptr),
                on_device(np.argsort(rows.indices, kind="stable")),
                [on_device(np.flatnonzero(colours == colour)) for colour in np.unique(colours)],
            )
        return graph.compiled[key]

    def __call__(self, syndromes: Tensor, priors: Tensor, options: BpOptions) -> Beliefs:
        graph, shots, layered = self.graph, len(syndromes), options.layered
        index = self._indices(syndromes.device, layered)
        fired = syndromes.T.to(torch.int8).contiguous()
        odds = (-llrs_of(priors.float())).exp().expand(shots, -1).T.contiguous()
        posteriors = odds if layered else odds.clone()
        summaries = posteriors if options.summary == "last" else torch.zeros_like(odds)
        messages, before = odds.new_ones(graph.edges, shots), odds.new_empty(graph.edges, shots)
        running, iterations = fired.new_ones(shots), odds.new_zeros(shots)
        for iteration in range(1, options.iterations + 1):
            check_interrupt()
            for layer in index.layers:
                _UPDATE_CHECKS(
                    len(layer), shots, layer, index.check_starts, index.variables, fired, running, posteriors, messages,
                    before, shots, float(options.min_sum_scale), math.exp(MESSAGE_LIMIT), LAYERED=layered,
                    MIN_SUM=options.min_sum_scale > 0,
                    traffic=(_LAYERED_EDGE_BYTES if layered else _EDGE_BYTES) * graph.edges // len(index.layers),
                )  # fmt: skip
            if not layered or options.summary != "last":
                _UPDATE_VARIABLES(
                    graph.variables, shots, index.variable_starts, index.edges, running, odds, messages, posteriors,
                    summaries, shots, LAYERED=layered, SUMMARY=options.summary,
                    traffic=12 * graph.variables + (0 if layered else 4 * graph.edges),
                )  # fmt: skip
            unsatisfied = torch.zeros_like(running)
            _MARK_UNSATISFIED(
                graph.checks, shots, index.check_starts, index.variables, fired, running, posteriors, unsatisfied,
                shots, traffic=4 * graph.edges,
            )  # fmt: skip
            iterations, running = iterations + running, unsatisfied
            if iteration % SYNC_INTERVAL == 0 and iteration < options.iterations and not running.any():
                break
        del messages, before
        summary = -summaries.log() if options.summary == "highest" else summaries
        llrs = reported_llrs(options, -posteriors.log(), summary, iterations)
        return Beliefs(llrs.T, (posteriors > 1).T, running == 0)


class TritonSectorBp:
    """Nothing here waits for the device."""

    def __init__(self, model: SplitModel) -> None:
        self.model, self.factored = model, FactoredGraph.of(model)

    def __call__(self, syndromes: Tensor, priors: Tensor, iterations: int) -> list[SectorBeliefs]:
        factored, graph, shots, device = self.factored, self.factored.graph, len(syndromes), syndromes.device
        if device not in graph.compiled:
            arrays = graph.matrix.indptr, graph.matrix.indices, *factored.layers
            graph.compiled[device] = [_on_device(array, device) for array in arrays]
        starts, variables, *layers = graph.compiled[device]
        fired, llrs = factored.inputs(syndromes, priors)
        fired, odds = fired.to(torch.int8), llrs.neg_().exp_()
        messages, before = odds.new_ones(graph.edges, shots), odds.new_empty(graph.edges, shots)
        running, columns, total = (
            fired.new_ones(shots),
            odds[: factored.columns],
            odds.new_zeros(factored.columns, shots),
        )
        for _ in range(iterations):
            check_interrupt()
            for layer in factored.schedule:
                _UPDATE_CHECKS(
                    len(layers[layer]), shots, layers[layer], starts, variables, fired, running, odds, messages, before,
                    shots, 0.0, math.exp(factored.limit(layer)), LAYERED=True, MIN_SUM=False,
                    traffic=_LAYERED_EDGE_BYTES * factored.layer_edges[layer],
                )  # fmt: skip
            total += columns / (1 + columns)
        return factored.beliefs(total / iterations, -messages[starts[: factored.columns]].log())
