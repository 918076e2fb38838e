"""What the paper's two sensors share: the diffusion model, and an estimate that slides with the window."""

import math

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from qptorch.base.settings import Settings
from qptorch.base.tensors import SHOT_MULTIPLE, Constant
from qptorch.circuits.model.fault_model import faults_of
from qptorch.circuits.windowing.windows import Window
from qptorch.physics.coherence import QUIET_DENSITY
from qptorch.physics.diffusion import Diffusion
from qptorch.physics.kinds import RELAXATION
from qptorch.sensors.interface import Estimates, Sensor, SensorTask

LOG_DENSITY_RANGE = -30.0, -4.0  # far past what syndromes can tell apart; keeps exp finite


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
        self.step_tensor = Constant(self.steps_us[:, None, None])

    def start(self, shots: int, device: torch.device) -> None:
        self.shots, shape = shots, (1, self.qubits, shots + -shots % SHOT_MULTIPLE)
        self.log_density = torch.full(shape, math.log(QUIET_DENSITY), dtype=torch.float32, device=device)

    def extend(self, window: Window, kappa: Tensor | float, largest_kappa: float) -> None:
        """The paper's Propagate, as log(A exp Z). The first window starts from Z_0 throughout."""
        cycles, diffusion = list(self.log_density), self.diffusion
        for dt_us in self.steps_us[window.start + len(cycles) - 1 : window.end].tolist():
            if window.start == 0:
                cycles.append(cycles[-1])
                continue
            moved = diffusion(cycles[-1].exp(), kappa, dt_us, diffusion.substeps(largest_kappa, dt_us))
            cycles.append(moved.log().clamp(*LOG_DENSITY_RANGE))
        self.log_density = torch.stack(cycles)

    def slide(self, window: Window, commit_end: int) -> Estimates:
        """Drops what is committed, and returns the window's density."""
        density = self.log_density[1:, None].exp()[..., : self.shots]
        self.log_density = self.log_density[commit_end - window.start :]
        return lambda: density


def window_sites(log_density: Tensor, window: Window) -> Tensor:
    """[sites, shots] as the window's PriorMap takes them. No fault comes before the first cycle."""
    return log_density[int(window.start == 0) :].flatten(0, 1)
