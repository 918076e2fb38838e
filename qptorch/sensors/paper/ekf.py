"""The paper's Algorithm 2: an extended Kalman filter on log density, fed by pseudo-measurements."""

from collections.abc import Callable
from typing import Literal, Self

import pydantic
import torch
from pydantic import Field
from torch import Tensor

from qptorch.base import limits
from qptorch.base.errors import InputError
from qptorch.base.interrupts import check_interrupt
from qptorch.base.stages import stage
from qptorch.base.transfers import to_device
from qptorch.circuits.windowing.windows import Window
from qptorch.sensors.interface import Estimates, SensorTask, View
from qptorch.sensors.paper import torch_kernels
from qptorch.sensors.paper.dynamics import DiffusingSensor, DynamicsSettings
from qptorch.sensors.paper.operands import FilterCycle, Transition
from qptorch.sensors.paper.pseudo_measurements import PseudoMeasurement
from qptorch.sensors.paper.selection import paper_kernels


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


class EkfSensor(DiffusingSensor):
    def __init__(self, task: SensorTask) -> None:
        super().__init__(task)
        settings, steps_us = self.settings, self.steps_us.tolist()
        self.dense = settings.covariance == "dense"
        if self.dense:
            cure = 'set covariance = "diagonal" for the sensor'
            limits.require_within("the dense EKF's qubit count", self.qubits, limits.DENSE_EKF_QUBITS, cure)
        variances = settings.process_variance, settings.measurement_variance
        by_duration = {dt: Transition(self.diffusion.matrix(settings.kappa, dt), *variances) for dt in set(steps_us)}
        self.transitions = [by_duration[dt] for dt in steps_us]

    def bytes_per_shot(self, window: Window, backend: str) -> int:
        by_entry, by_mechanism = {"native": (8, 8), "triton": (16, 8), "torch": (28, 150)}[backend]
        return by_entry * self.qubits**2 * self.dense + by_mechanism * (window.columns.stop - window.columns.start)

    def start(self, shots: int, device: torch.device) -> None:
        super().start(shots, device)
        variances = torch.full_like(self.log_density[0], self.settings.initial_variance)
        self.covariance = torch.diag_embed(variances.T[:shots]).contiguous() if self.dense else variances
        # It does not depend on its own cycle's measurement, so the last window may have left the first open cycle's.
        self.is_covariance_ahead = False

    def propagated(self, view: View, cycle: int, log_density: Tensor) -> Tensor:
        return paper_kernels(view.hardware).propagated(self.transitions[cycle], log_density)

    def priors(self, view: View) -> Tensor:
        with stage("sensor"):
            self.extend(view)
            self.window_priors = self.present_priors(view)
        return self.window_priors

    def conclude(self, view: View, llrs: Callable[[], Tensor]) -> Estimates:
        with stage("sensor"):
            self._filter(view, to_device(llrs(), view.hardware.device))
        return self.slide(view)

    def _filter(self, view: View, llrs: Tensor) -> None:
        window, windows, kernels = view.window, self.windows, paper_kernels(view.hardware)
        pseudo = windows.shared("pseudo", window, lambda: (windows.prior_map(window),), PseudoMeasurement)
        bounds = self.settings.floor, self.settings.ceiling
        measurements = kernels.measurements(pseudo, self.window_sites(window), self.window_priors, llrs, *bounds)
        by_cycle = [each.unflatten(0, (-1, self.qubits)) for each in (measurements, pseudo.measured.on(llrs.device))]

        covariance, filter_cycle = self.covariance, (kernels if self.dense else torch_kernels).filter_cycle
        for index, cycle in enumerate(range(window.start, window.end)):
            check_interrupt()
            if cycle == view.commit_end + 1:  # later cycles are filtered again in the next window
                covariance = covariance.clone()
            seen, is_measured = (each[cycle - window.site_start] for each in by_cycle)
            advances = index > 0 or not self.is_covariance_ahead
            own = FilterCycle(self.log_density[index : index + 2], seen, is_measured, covariance, advances)
            filter_cycle(self.transitions[cycle], own)
        self.is_covariance_ahead = view.commit_end < window.end
