"""Launches the Triton kernels behind the common interface."""

import contextlib
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.kernels import triton_kernels as kernels
from qptorch.solvers.kernels.interface import SYNC_INTERVAL, Beliefs, BpOptions
from qptorch.solvers.kernels.portable import prior_ratios, reported_ratios

# One shot to a thread, on 32-wide and on 64-wide hardware.
BLOCK = 128
WARPS = 2 if torch.version.hip else 4


class _Indices(NamedTuple):
    """int64 throughout, as edges x shots passes 2^31."""

    check_starts: Tensor
    variables: Tensor
    variable_starts: Tensor
    edges: Tensor
    layers: list[Tensor]


class TritonBp:
    def __init__(self, graph: TannerGraph) -> None:
        self.graph = graph

    def _indices(self, device: torch.device, layered: bool) -> _Indices:
        graph, key = self.graph, ("triton", device, layered)
        if key not in graph.compiled:

            def on_device(values: np.ndarray) -> Tensor:
                return torch.from_numpy(values.astype(np.int64)).to(device)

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
        # Triton launches on the current device, whatever device the tensors are on.
        with torch.cuda.device(syndromes.device) if syndromes.is_cuda else contextlib.nullcontext():
            return self._iterate(syndromes, priors, options)

    def _iterate(self, syndromes: Tensor, priors: Tensor, options: BpOptions) -> Beliefs:
        graph, shots, layered = self.graph, len(syndromes), options.layered
        index, blocks = self._indices(syndromes.device, layered), -(-shots // BLOCK)
        fired = syndromes.T.to(torch.int8).contiguous()
        odds = (-prior_ratios(priors.float())).exp().expand(shots, -1).T.contiguous()
        posteriors = odds if layered else odds.clone()
        summaries = posteriors if options.summary == "last" else torch.zeros_like(odds)
        messages, before = odds.new_ones(graph.edges, shots), odds.new_empty(graph.edges, shots)
        running, iterations = fired.new_ones(shots), odds.new_zeros(shots)
        launch = {"BLOCK": BLOCK, "num_warps": WARPS}
        for iteration in range(1, options.iterations + 1):
            for layer in index.layers:
                kernels.update_checks[len(layer), blocks](
                    layer, index.check_starts, index.variables, fired, running, posteriors, messages, before, shots,
                    options.min_sum_scale, LAYERED=layered, MIN_SUM=options.min_sum_scale > 0, **launch,
                )  # fmt: skip
            if not layered or options.summary != "last":
                kernels.update_variables[graph.variables, blocks](
                    index.variable_starts, index.edges, running, odds, messages, posteriors, summaries, shots,
                    LAYERED=layered, SUMMARY=options.summary, **launch,
                )  # fmt: skip
            unsatisfied = torch.zeros_like(running)
            kernels.mark_unsatisfied[graph.checks, blocks](
                index.check_starts, index.variables, fired, running, posteriors, unsatisfied, shots, **launch
            )
            iterations, running = iterations + running, unsatisfied
            if iteration % SYNC_INTERVAL == 0 and iteration < options.iterations and not running.any():
                break
        del messages, before
        summary = -summaries.log() if options.summary == "highest" else summaries
        llrs = reported_ratios(options, -posteriors.log(), summary, iterations)
        return Beliefs(llrs.T, (posteriors > 1).T, running == 0)
