"""Batched BP+OSD for any check matrix."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from qptorch.base import native
from qptorch.base.errors import InputError
from qptorch.base.predictions import as_predictions
from qptorch.base.tensors import CPU, as_bits, as_tensor, checked_device, checked_threads, compact_probabilities
from qptorch.base.transfers import to_device, to_host
from qptorch.decoding.batching import Plan, map_batches
from qptorch.decoding.recipe import SolverChoice, describe_solver, make_solver, solver_settings
from qptorch.solvers.cache import CachedSolver
from qptorch.solvers.interface import Hardware, Problem
from qptorch.solvers.kernels.selection import resolve_backend
from qptorch.solvers.matrices import Matrices


class Solution(NamedTuple):
    """`explained` is false where the correction misses the syndrome."""

    corrections: Tensor  # bool [shots, variables]
    llrs: Tensor  # float32 [shots, variables]: BP's log(P(no error) / P(error))
    converged: Tensor  # bool [shots]: BP alone gave the syndrome
    explained: Tensor  # bool [shots]


class Solver:
    """Takes a dense, SciPy sparse or torch matrix [checks, variables]. `solver` is as for `Decoder`.

    >>> solver = Solver([[1, 1, 0], [0, 1, 1]])
    >>> solver.decode_batch([[1, 0], [1, 0]], [[0.1, 0.1, 0.1], [0.01, 0.3, 0.3]]).int().tolist()
    [[1, 0, 0], [0, 1, 1]]
    """

    def __init__(
        self,
        check_matrix: Any,
        *,
        solver: SolverChoice = "paper",
        device: str | torch.device = "cpu",
        threads: int | None = None,
        backend: str = "auto",
    ) -> None:
        self._matrices, device = Matrices(check_matrix), checked_device(device)
        self._graph, self._settings = self._matrices.graph, solver_settings(solver, "paper")
        self._hardware = Hardware(resolve_backend(backend, device), device, checked_threads(threads))
        self._cached = CachedSolver(make_solver(self._settings, None))
        self._cached.require_fit(self._graph.checks)
        self._lease = native.MemoryLease(self._graph.variables)

    def __repr__(self) -> str:
        sizes = f"{self._graph.checks} checks, {self._graph.variables} variables"
        return f"<qptorch.Solver {describe_solver(self._settings)}: {sizes}, on {self._hardware.device}>"

    def decode_batch(self, syndromes: Any, priors: Any) -> Tensor:
        """Corrections, bool [shots, variables], on the device of `syndromes` [shots, checks].

        `priors` are error probabilities: one number, [variables] or [shots, variables].
        """
        return as_predictions(self._solve(syndromes, priors, ("corrections",))[0])

    def decode_detailed(self, syndromes: Any, priors: Any) -> Solution:
        """The corrections, with BP's `llrs` and the flags `converged` and `explained`."""
        corrections, *others = self._solve(syndromes, priors, Solution._fields)
        return Solution._make(as_predictions(x) if x.dtype == torch.bool else x for x in (corrections, *others))

    def _solve(self, syndromes: Any, priors: Any, wanted: tuple[str, ...]) -> list[Tensor]:
        graph, solver = self._graph, self._cached.solver
        syndromes = as_bits(syndromes, graph.checks, "syndromes")
        priors, shots = self._checked_priors(priors, len(syndromes)), len(syndromes)
        sizes = graph.variables, graph.edges
        plan = Plan.fit(self._hardware, solver.bytes_per_shot(*sizes, self._hardware.backend), *sizes)
        problem = Problem(self._matrices, self._hardware._replace(threads=plan.kernel_threads), graph.variables)
        shapes = {"corrections": (shots, graph.variables), "llrs": (shots, graph.variables)}
        outputs = [
            torch.empty(shapes.get(name, (shots,)), dtype=torch.float32 if name == "llrs" else torch.bool, device=CPU)
            for name in wanted
        ]

        def work(part: slice) -> None:
            inputs = to_host(syndromes[part], compact_probabilities(priors if len(priors) == 1 else priors[part]))
            solution = self._cached.solve(problem, *inputs)
            if "llrs" in wanted:
                if (llrs := solution.llrs) is None:
                    llrs = problem.hardware.run_bp(graph, inputs[0], inputs[1], solver.bp).llrs
                solution = solution._replace(llrs=to_host(llrs)[0])
            if solver.explains_every_shot:
                require_explained(solution.explained, part.start)
            for output, name in zip(outputs, wanted, strict=True):
                output[part] = getattr(solution, name)

        for _ in map_batches(work, shots, plan):
            pass
        return [to_device(each, syndromes.device) for each in outputs]

    def _checked_priors(self, values: Any, shots: int) -> Tensor:
        priors, variables = as_tensor(values, "priors"), self._graph.variables
        if priors.shape not in [(), (variables,), (1, variables), (shots, variables)]:
            raise InputError(
                f"priors must have shape [{variables}] or [{shots}, {variables}], not {list(priors.shape)}"
            )
        if priors.numel() and not (priors.min() >= 0 and priors.max() <= 1):
            raise InputError("priors must be probabilities from 0 to 1, with no NaN")
        return priors if priors.ndim == 2 else priors.expand(1, variables)


def require_explained(explained: Tensor, first_shot: int) -> None:
    if not explained.numpy().all():
        shot = first_shot + int((~explained).nonzero()[0])
        raise InputError(f"no error in the model explains shot {shot} (counted from 0); check that the data fit it")
