"""What the paper's two sensors share: the diffusion model, and an estimate that slides with the window."""

import math

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from qptorch.base.settings import Settings
from qptorch.base.tensors import SHOT_MULTIPLE
from qptorch.circuits.model.fault_model import faults_of
from qptorch.circuits.windowing.windows import Window
from qptorch.physics.coherence import QUIET_DENSITY
from qptorch.physics.diffusion import Diffusion
from qptorch.physics.kinds import RELAXATION
from qptorch.sensors.interface import Estimates, Sensor, SensorTask, View
from qptorch.sensors.paper.selection import paper_kernels


class DynamicsSettings(Settings):
    kappa: float = Field(0.6367, ge=0, le=100)
    trapping: float = Field(0.0498, ge=0, le=10)
    process_variance: float = Field(2.2889, gt=0)
    sigma: float = Field(1.0, gt=0)
    radius: float = Field(1.5, gt=0)


class DiffusingSensor(Sensor):
    """Holds log density [cycles, qubits, shots], from the last committed cycle (or the paper's Z_0) onwards."""

    kinds = (RELAXATION,)

    def __init__(self, task: SensorTask) -> None:
        self.windows, self.settings = task.windows, (settings := task.settings)
        schedule = faults_of(task.windows.model).timed_schedule()
        self.qubits = len(schedule.qubits)
        self.diffusion = Diffusion(
            schedule.xy_mm, trapping=settings.trapping, sigma=settings.sigma, radius=settings.radius
        )
        self.steps_us = np.append(schedule.cycle_us[0], schedule.cycle_us[:-1])  # into each cycle, from the last
        self.keeps_priors_below_half = bool(faults_of(task.windows.model).background.max(initial=0) <= 0.5)

    def start(self, shots: int, device: torch.device) -> None:
        self.shots, shape = shots, (1, self.qubits, shots + -shots % SHOT_MULTIPLE)
        self.log_density = torch.full(shape, math.log(QUIET_DENSITY), dtype=torch.float32, device=device)

    def propagated(self, view: View, cycle: int, log_density: Tensor) -> Tensor:
        """The paper's Propagate into that cycle, as log(A exp Z)."""
        raise NotImplementedError

    def extend(self, view: View) -> None:
        """To the window's end. The first window starts from Z_0 throughout."""
        cycles, window = list(self.log_density), view.window
        for cycle in range(window.start + len(cycles) - 1, window.end):
            cycles.append(self.propagated(view, cycle, cycles[-1]) if window.start else cycles[-1])
        self.log_density = torch.stack(cycles)

    def window_sites(self, window: Window) -> Tensor:
        """[sites, shots] as the window's PriorMap takes them. No fault comes before the first cycle."""
        return self.log_density[int(window.start == 0) :].flatten(0, 1)

    def present_priors(self, view: View) -> Tensor:
        prior_map, sites = self.windows.prior_map(view.window), self.window_sites(view.window)
        return paper_kernels(view.hardware).priors(prior_map, sites)[: self.shots]

    def slide(self, view: View) -> Estimates:
        """Drops what is committed, and returns the window's density."""
        own = self.log_density[1:, None]
        self.log_density = self.log_density[view.commit_end - view.window.start :]
        return lambda: own.exp()[..., : self.shots]
