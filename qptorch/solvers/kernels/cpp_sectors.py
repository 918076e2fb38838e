"""The C++ kernels of the tiered solver behind the array interface."""

from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qptorch.solvers.kernels.interface import FirstTierOptions, SearchOptions, SectorAnswer, SectorBeliefs
from qptorch.solvers.sectors import Sector, SplitModel


class NativeTiers:
    def __init__(self, model: SplitModel, module: ModuleType, threads: int = 1) -> None:
        self.model, self.module, self.threads = model, module, threads
        if module.__name__ not in model.compiled:
            sectors = list(map(self._compile, model.sectors))
            model.compiled[module.__name__] = module.SplitModel(sectors, model.columns)
        self.compiled = model.compiled[module.__name__]

    def _compile(self, sector: Sector) -> Any:
        order = sector.graph.serial_order
        rows = sector.graph.matrix[order]
        graph = self.module.Graph(rows.indptr.astype(np.int32), rows.indices.astype(np.int32), rows.shape[1])
        return self.module.Sector(graph, sector.rows[order].astype(np.int32), sector.keys)

    def __call__(self, syndromes: Tensor, priors: Tensor, iterations: int) -> list[SectorBeliefs]:
        shots = len(syndromes)
        outputs = [np.empty((2, shots, sector.graph.variables), np.float32) for sector in self.model.sectors]
        chances = priors.float().expand(shots, -1).numpy()
        self.compiled.bp(syndromes.numpy(), chances, iterations, *zip(*outputs, strict=True), self.threads)
        return [SectorBeliefs(*torch.from_numpy(both)) for both in outputs]

    def solve(
        self, side: int, syndromes: np.ndarray, ratios: np.ndarray, costs: np.ndarray, options: FirstTierOptions
    ) -> SectorAnswer:
        gaps, flags = np.empty(len(syndromes), np.float32), np.empty((2, len(syndromes)), bool)
        answer = SectorAnswer(np.empty(ratios.shape, bool), np.zeros(syndromes.shape, bool), gaps, *flags)
        self.compiled.solve(side, syndromes, ratios, costs, *options, *answer, self.threads)
        return answer

    def search(
        self, chosen: list[np.ndarray], priors: np.ndarray, disputed: np.ndarray, options: SearchOptions
    ) -> tuple[np.ndarray, np.ndarray]:
        corrections, margins = np.empty((len(disputed), priors.shape[1]), bool), np.empty(len(disputed), np.float32)
        self.compiled.search(chosen, priors, disputed, *options, corrections, margins, self.threads)
        return corrections, margins
