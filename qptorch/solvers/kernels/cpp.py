"""The C++ kernels behind the tensor interface."""

from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qptorch.base.caching import kept_in
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.kernels.interface import Beliefs, BpOptions


class NativeKernels:
    def __init__(self, graph: TannerGraph, module: ModuleType, threads: int = 1) -> None:
        self.graph, self.module, self.threads = graph, module, threads

    def compiled(self, layered: bool = False) -> Any:
        graph = self.graph

        def build() -> Any:
            rows = graph.matrix[graph.serial_order] if layered else graph.matrix
            return self.module.Graph(rows.indptr.astype(np.int32), rows.indices.astype(np.int32), graph.variables)

        return kept_in(graph.compiled, (self.module.__name__, layered), build)

    def __call__(self, syndromes: Tensor, priors: Tensor, options: BpOptions) -> Beliefs:
        shape = len(syndromes), self.graph.variables
        llrs, decisions, converged = np.empty(shape, np.float32), np.empty(shape, bool), np.empty(shape[0], bool)
        fired = syndromes.numpy()[:, self.graph.serial_order] if options.layered else syndromes.numpy()
        iterations, layered, scale, summary = options
        self.compiled(layered).bp(
            fired, priors.float().expand(shape).numpy(), iterations, layered, scale,
            getattr(self.module.Summary, summary), llrs, decisions, converged, self.threads,
        )  # fmt: skip
        return Beliefs(*map(torch.from_numpy, (llrs, decisions, converged)))

    def osd(
        self, syndromes: np.ndarray, llrs: np.ndarray, weights: np.ndarray, method: str, order: int, reach: float
    ) -> tuple[np.ndarray, np.ndarray]:
        corrections, solved = np.empty(llrs.shape, bool), np.empty(len(llrs), bool)
        inputs = map(np.ascontiguousarray, (syndromes, llrs, weights))
        kind = getattr(self.module.OsdMethod, method)
        self.compiled().osd(*inputs, kind, order, reach, corrections, solved, self.threads)
        return corrections, solved

    def parities(self, bits: Tensor) -> Tensor:
        result = np.empty((len(bits), self.graph.checks), bool)
        self.compiled().parities(bits.contiguous().numpy(), result)
        return torch.from_numpy(result)
