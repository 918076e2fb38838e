"""A solver with what it has compiled, for priors of any size."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from qptorch.base import limits
from qptorch.base.caching import kept_in
from qptorch.base.transfers import to_host
from qptorch.solvers.interface import Outcome, Problem, WindowSolver
from qptorch.solvers.kernels.selection import parities


class CachedSolver:
    def __init__(self, solver: WindowSolver) -> None:
        self.solver, self._compiled = solver, dict[Problem, Callable]()

    def __reduce__(self) -> tuple[type, tuple]:
        return CachedSolver, (self.solver,)

    def compiled(self, problem: Problem) -> Any:
        return kept_in(self._compiled, problem, lambda: self.solver.compile(problem))

    def require_fit(self, checks: int) -> None:
        if self.solver.limits_windows:
            what = "the number of detectors in a window"
            limits.require_within(what, checks, limits.WINDOW_DETECTORS, "use --window")

    def solve(self, problem: Problem, syndromes: Tensor, priors: Tensor, is_below_half: bool = False) -> Outcome:
        """An error that is likelier than not is taken as present, and its absence as the error."""
        if is_below_half and self.solver.takes_device_priors:
            return self.compiled(problem)(syndromes, priors)
        (syndromes, priors), solve, matrices = to_host(syndromes, priors), self.compiled(problem), problem.matrices
        if priors.numpy().max(initial=0) <= 0.5:
            return solve(syndromes, priors.float())
        likely = priors > 0.5
        found = solve(syndromes ^ parities(matrices.graph, likely), torch.where(likely, 1 - priors, priors).float())
        return found._replace(
            corrections=None if found.corrections is None else found.corrections ^ likely,
            complements=None if found.complements is None else found.complements ^ likely,
            flips=None if found.flips is None else found.flips ^ parities(matrices.observables, likely),
            llrs=None if found.llrs is None else to_host(found.llrs)[0] * (1 - 2 * likely),
        )
