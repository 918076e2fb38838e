"""A user's solver, whose answers are checked before anything depends on them."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from qptorch.base.errors import InputError, ShotError
from qptorch.base.tensors import as_tensor, first_invalid_shot
from qptorch.base.transfers import to_host
from qptorch.circuits.model.fault_model import FaultModel
from qptorch.plugins.plugin import Plugin, instance_hint, name_of
from qptorch.solvers.bp_osd import BpOsdSolver
from qptorch.solvers.interface import SMALLEST_PRIOR, Outcome, Problem, WindowSolver
from qptorch.solvers.kernels.selection import parities
from qptorch.solvers.tiered import TieredSolver


def users_solver(choice: Any, model: FaultModel | None) -> WindowSolver:
    """From a `Plugin`, or the solver itself."""
    if isinstance(choice, Plugin) and model is None:
        raise InputError(f"`{choice.name}` is built from a fault model; for a check matrix, give the solver itself")
    solver = choice.built(model) if isinstance(choice, Plugin) and model else choice
    if hasattr(solver, "compile_decoder_for_dem"):
        raise InputError(f"{name_of(choice)} is one of sinter's decoders; return it from a plug-in's `sinter_decoders`")
    if getattr(type(solver), "compile", None) in (None, torch.nn.Module.compile):
        kinds = "a name, a table of settings or a qptorch.WindowSolver"
        raise InputError(f"solver must be {kinds}, not {solver!r}{instance_hint(solver)}")
    return solver if isinstance(solver, BpOsdSolver | TieredSolver) else CheckedSolver(solver, name_of(choice))


class CheckedSolver(WindowSolver):
    def __init__(self, solver: Any, name: str) -> None:
        self._solver, self._name, self._lock, self._compiled = solver, name, threading.Lock(), dict[object, Any]()

    def __reduce__(self) -> tuple[type, tuple]:
        return CheckedSolver, (self._solver, self._name)

    def compile(self, problem: Problem) -> Callable[[Tensor, Tensor], Outcome]:
        with self._lock:
            if problem.matrices not in self._compiled:
                self._compiled[problem.matrices] = self._solver.compile(problem)
        if not callable(solve := self._compiled[problem.matrices]):
            raise InputError(f"`compile` of the solver {self._name} must return a function, not {solve!r}")
        return functools.partial(self._solve, solve, problem)

    def _solve(self, solve: Callable, problem: Problem, syndromes: Tensor, priors: Tensor) -> Outcome:
        with self._lock:
            answer = solve(syndromes.clone(), priors.clamp(min=SMALLEST_PRIOR).contiguous())
        found, sure = answer if isinstance(answer, tuple) and len(answer) == 2 else (answer, None)
        graph, shots = problem.matrices.graph, len(syndromes)
        corrections = self._checked(
            found, "corrections", (shots, graph.variables), lambda x: (x == 0) | (x == 1)
        ).bool()
        sure = None if sure is None else self._checked(sure, "a confidence", (shots,), lambda x: ~x.isnan()).float()
        explained = (parities(graph, corrections) == syndromes).all(1)
        return Outcome(explained.clone(), explained, corrections, confidence=sure)

    def _checked(self, values: Any, what: str, shape: tuple[int, ...], is_valid: Callable) -> Tensor:
        (tensor,) = to_host(as_tensor(values, f"what the solver {self._name} returns"))
        if tensor.shape != shape:
            raise ShotError(f"the solver {self._name} gave {what} of shape {list(tensor.shape)}, not {list(shape)}", 0)
        if wrong := first_invalid_shot(tensor, is_valid(tensor)):
            rule = ", not 0 or 1" * (len(shape) == 2)
            raise ShotError(f"the solver {self._name} gave {what} with the value {wrong[2]:g}{rule}", wrong[0])
        return tensor
