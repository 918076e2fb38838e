"""The paper's Algorithm 2: an extended Kalman filter on log density, fed by pseudo-measurements."""

import functools
import threading
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Self

import pydantic
import torch
from pydantic import Field
from torch import Tensor

from qptorch.base import limits
from qptorch.base.errors import InputError
from qptorch.base.interrupts import check_interrupt
from qptorch.base.sparse import SparseOperator
from qptorch.base.stages import stage
from qptorch.base.tensors import Constant
from qptorch.base.transfers import to_device
from qptorch.circuits.windowing.windows import Window
from qptorch.sensors.interface import Estimates, SensorTask, View, posteriors_of
from qptorch.sensors.paper.dynamics import LOG_DENSITY_RANGE, DiffusingSensor, DynamicsSettings, window_sites
from qptorch.sensors.paper.pseudo_measurements import PseudoMeasurement

_LOADING = threading.Lock()


@functools.cache
def _load_linear_algebra(device: torch.device) -> None:
    """On CUDA torch loads it at the first call, which fails if two threads race."""
    torch.linalg.cholesky_ex(torch.ones(1, 1, dtype=torch.float32, device=device))


class EkfSettings(DynamicsSettings):
    measurement_variance: float = Field(4.0, gt=0)
    initial_variance: float = Field(1.0, gt=0)
    floor: float = Field(3e-7, gt=0)
    ceiling: float = Field(1e-4, le=1)
    covariance: Literal["dense", "diagonal"] = "dense"

    @pydantic.model_validator(mode="after")
    def _order_the_range(self) -> Self:
        if self.floor >= self.ceiling:
            raise InputError("floor must be below ceiling")
        return self


class Transition:
    """A(kappa) for one cycle's duration, in the forms that the filter uses."""

    def __init__(self, matrix: Any, dense: bool) -> None:
        self.sparse, self.squared = SparseOperator(matrix), SparseOperator(matrix.power(2))
        self.dense = Constant(matrix.toarray() if dense else matrix[:0, :0].toarray())

    def jacobian(self, density: Tensor, moved: Tensor) -> Tensor:
        """F[shots, i, j] = A_ij x_j / (A x)_i, the derivative of log(A exp Z)."""
        return (self.dense.like(density) * density.T.contiguous()[:, None]).div_(moved.T.contiguous()[..., None])


class _Step(NamedTuple):
    """All of a cycle's step that does not depend on its measurement."""

    predicted: Tensor  # [qubits, shots]
    covariance: Tensor  # after the update: [shots, qubits, qubits], or its diagonal [qubits, shots]


class EkfSensor(DiffusingSensor):
    def __init__(self, task: SensorTask) -> None:
        super().__init__(task)
        settings, steps_us = self.settings, self.steps_us.tolist()
        self.dense = settings.covariance == "dense"
        if self.dense:
            cure = 'set covariance = "diagonal" for the sensor'
            limits.require_within("the dense EKF's qubit count", self.qubits, limits.DENSE_EKF_QUBITS, cure)
        by_duration = {dt: Transition(self.diffusion.matrix(settings.kappa, dt), self.dense) for dt in set(steps_us)}
        self.transitions = [by_duration[dt] for dt in steps_us]

    def bytes_per_shot(self, window: Window, backend: str) -> int:
        return 28 * self.qubits**2 * self.dense + 150 * (window.columns.stop - window.columns.start)

    def start(self, shots: int, device: torch.device) -> None:
        super().start(shots, device)
        if self.dense:
            with _LOADING:
                _load_linear_algebra(device)
        variances = torch.full_like(self.log_density[0], self.settings.initial_variance)
        self.covariance = torch.diag_embed(variances.T) if self.dense else variances
        self.next_step: _Step | None = None  # the last window worked it out, from what is now committed

    def predict(self, cycle: int, log_density: Tensor, covariance: Tensor) -> _Step:
        """With identity observations and R = r I, the updated covariance is r I - r^2 (P + r I)^-1."""
        transition, noise = self.transitions[cycle], self.settings.measurement_variance
        density, added = log_density.exp(), self.settings.process_variance + noise
        moved = transition.sparse(density)
        if not self.dense:
            spread = transition.squared(density.square() * covariance) / moved.square()
            return _Step(moved.log(), noise - noise**2 / (spread + added))
        jacobian = transition.jacobian(density, moved)
        innovation = jacobian @ covariance @ jacobian.mT
        innovation.diagonal(dim1=1, dim2=2).add_(added)
        # Far corners would sink into denormal numbers, which are a hundred times slower.
        factor = torch.linalg.cholesky_ex(innovation.add_(1e-12 * added)).L
        identity = torch.eye(len(density), dtype=density.dtype, device=density.device)
        root = torch.linalg.solve_triangular(factor, identity, upper=False)
        return _Step(moved.log(), torch.baddbmm(identity, root.mT, root, beta=noise, alpha=-(noise**2)))

    def update(self, step: _Step, innovation: Tensor) -> Tensor:
        """The gain is the updated covariance over r."""
        if self.dense:
            change = (step.covariance * innovation.T.contiguous()[:, None]).sum(2).T.contiguous()
        else:
            change = step.covariance * innovation
        return (step.predicted + change / self.settings.measurement_variance).clamp(*LOG_DENSITY_RANGE)

    def priors(self, view: View) -> Tensor:
        with stage("sensor"):
            self.extend(view.window, self.settings.kappa, self.settings.kappa)
            self.window_priors = self.windows.prior_map(view.window)(window_sites(self.log_density, view.window))
        return self.window_priors.T[: self.shots]

    def conclude(self, view: View, llrs: Callable[[], Tensor]) -> Estimates:
        with stage("sensor"):
            return self._filter(view, to_device(llrs(), view.hardware.device))

    def _filter(self, view: View, llrs: Tensor) -> Estimates:
        window, windows, qubits = view.window, self.windows, self.qubits
        pseudo = windows.shared("pseudo", window, lambda: (windows.prior_map(window),), PseudoMeasurement)
        suggested = pseudo(window_sites(self.log_density, window), self.window_priors, posteriors_of(llrs))
        measurements = suggested.clamp(self.settings.floor, self.settings.ceiling).log().unflatten(0, (-1, qubits))
        measured = pseudo.measured.on(llrs.device).unflatten(0, (-1, qubits))

        cycles, covariance, known, self.next_step = [self.log_density[0]], self.covariance, self.next_step, None
        for cycle in range(window.start, window.end):
            check_interrupt()
            step, known = known or self.predict(cycle, cycles[-1], covariance), None
            place, covariance = cycle - window.site_start, step.covariance
            cycles.append(self.update(step, (measurements[place] - step.predicted) * measured[place]))
            if cycle == view.commit_end - 1:
                self.covariance = covariance
            elif cycle == view.commit_end:
                self.next_step = step
        self.log_density = torch.stack(cycles)
        return self.slide(window, view.commit_end)
