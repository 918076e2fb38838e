"""The C++ kernels of the tiered solver behind the array interface."""

from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qptorch.base.caching import kept_in
from qptorch.solvers.kernels.cpp import NativeKernels
from qptorch.solvers.kernels.interface import Answers, SectorBeliefs, TierOptions
from qptorch.solvers.sectors import SplitModel


class NativeTiers:
    """In a window, only the first `committed` mechanisms become final."""

    def __init__(self, model: SplitModel, module: ModuleType, threads: int = 1, committed: int | None = None) -> None:
        self.model, self.module, self.threads = model, module, threads

        def build() -> Any:
            sectors = [self._compile(side, committed) for side in range(len(model.sectors))]
            return module.SplitModel(sectors, model.columns, NativeKernels(model.observables, module).compiled())

        self.compiled = kept_in(model.compiled, (module.__name__, committed), build)
        self.distance: int = self.compiled.distance

    def _compile(self, side: int, committed: int | None) -> Any:
        graph, rows, keys = self.model.sectors[side]
        layered = NativeKernels(graph, self.module).compiled(layered=True)
        regions = self.model.regions(side, committed)
        return self.module.Sector(layered, rows[graph.serial_order].astype(np.int32), keys, regions)

    def __call__(self, syndromes: Tensor, priors: Tensor, iterations: int) -> list[SectorBeliefs]:
        shots = len(syndromes)
        outputs = [np.empty((2, shots, sector.graph.variables), np.float32) for sector in self.model.sectors]
        probabilities = priors.float().expand(shots, -1).numpy()
        self.compiled.bp(
            syndromes.contiguous().numpy(), probabilities, iterations, *zip(*outputs, strict=True), self.threads
        )
        return [SectorBeliefs(*torch.from_numpy(both)) for both in outputs]

    def synthesise(self, members: list[np.ndarray], weights: np.ndarray, shots: int) -> np.ndarray:
        """bool [shots, mechanisms], from the flat places of each member's ones."""
        corrections = np.empty((shots, self.model.graph.variables), bool)
        self.compiled.synthesise(members, np.ascontiguousarray(weights), corrections, self.threads)
        return corrections

    def solver(self, options: TierOptions, shared_priors: np.ndarray | None) -> Any:
        """All the tiers, as in native/bindings/solver.hpp."""
        return self.module.Solver(self.compiled, self.module.TierOptions(*options), shared_priors)


class NativeBatch:
    """`priors` are None if the solver has them."""

    def __init__(
        self, tiers: NativeTiers, solver: Any, syndromes: np.ndarray, priors: np.ndarray | None, answers: Answers
    ) -> None:
        self.shots, module = len(syndromes), tiers.module
        self.compiled = module.Batch(solver, syndromes, priors, module.Answers(*answers), tiers.threads)

    def solve(self) -> None:
        """Both halves, with the host's own BP between them."""
        self.compiled.solve()

    def start(self) -> np.ndarray:
        """Answers the shots that need no BP on the whole model, and returns the indices of the others."""
        ambiguous = np.zeros(self.shots, bool)
        self.compiled.start(ambiguous)
        return np.flatnonzero(ambiguous)

    def finish(self, llrs: list[np.ndarray], weights: list[np.ndarray]) -> None:
        """Answers those others, given BP's results for them in each sector."""
        self.compiled.finish(llrs, weights)
