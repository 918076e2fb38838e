"""The paper's Algorithm 1: BP passes that alternate with Adam steps on the log density."""

import math
from collections.abc import Callable

import torch
from pydantic import Field
from torch import Tensor

from qptorch.base.caching import kept_in
from qptorch.base.stages import stage
from qptorch.base.transfers import to_device
from qptorch.circuits.windowing.windows import Window
from qptorch.sensors.interface import Estimates, SensorTask, View
from qptorch.sensors.paper.dynamics import DiffusingSensor, DynamicsSettings
from qptorch.sensors.paper.operands import LOG_DENSITY_RANGE, AdamStep, DensityFit, Dynamics
from qptorch.sensors.paper.selection import paper_kernels


class EmSettings(DynamicsSettings):
    passes: int = Field(8, ge=0, le=10_000)  # K
    steps: int = Field(10, ge=1, le=10_000)  # M
    start_density: float = Field(1e-8, gt=0, le=1e-2)
    base_rate: float = Field(0.01, gt=0)
    peak_rate: float = Field(0.5, gt=0)
    warmup: float = Field(0.1, ge=0, lt=1)
    learn_kappa: bool = False
    kappa_rate: float = Field(0.1, gt=0)  # as a share of the density's rate
    beta_a: float = Field(2.0, gt=0)
    beta_b: float = Field(2.0, gt=0)


def learning_rate(settings: EmSettings, step: int) -> float:
    """Linear from the base rate up to the peak, then a cosine back down."""
    progress = step / max(settings.passes * settings.steps - 1, 1)
    if progress < settings.warmup:
        height = progress / settings.warmup
    else:
        height = (1 + math.cos(math.pi * (progress - settings.warmup) / (1 - settings.warmup))) / 2
    return settings.base_rate + (settings.peak_rate - settings.base_rate) * height


class EmSensor(DiffusingSensor):
    """`after_step` is shown the log density after each step, for plots of convergence."""

    def __init__(self, task: SensorTask, after_step: Callable | None = None) -> None:
        super().__init__(task)
        self._after_step, self._dynamics = after_step, dict[bytes, Dynamics]()
        self._largest_kappa = 1.0 if self.settings.learn_kappa else self.settings.kappa

    def bytes_per_shot(self, window: Window, backend: str) -> int:
        return 80 * (window.end - window.site_start) * self.qubits + 16 * (window.columns.stop - window.columns.start)

    def dynamics(self, window: Window) -> Dynamics:
        steps_us = self.steps_us[window.start : window.end]
        parts = self.diffusion, steps_us, self._largest_kappa, self.settings.process_variance
        return kept_in(self._dynamics, steps_us.tobytes(), lambda: Dynamics(*parts))

    def start(self, shots: int, device: torch.device) -> None:
        super().start(shots, device)
        kappa = min(max(self.settings.kappa, 1e-3), 1 - 1e-3) if self.settings.learn_kappa else self.settings.kappa
        self.kappa = torch.full_like(self.log_density[0, 0], kappa)
        self.kappa_logit = self.kappa.logit() if self.settings.learn_kappa else None

    def propagated(self, view: View, cycle: int, log_density: Tensor) -> Tensor:
        dt_us = float(self.steps_us[cycle])
        moved = self.diffusion(
            log_density.exp(), self.kappa, dt_us, self.diffusion.substeps(self._largest_kappa, dt_us)
        )
        return moved.log().clamp(*LOG_DENSITY_RANGE)

    def priors(self, view: View) -> Tensor:
        with stage("sensor"):
            known = len(self.log_density)
            self.extend(view)
            # Far below the baseline T1 the likelihood is flat, and Adam would spend its steps on the climb.
            self.log_density[known:].clamp_(min=math.log(self.settings.start_density))
            self._fit(view)
            return self.present_priors(view)

    def _fit(self, view: View) -> None:
        settings, free, logit = self.settings, self.log_density[1:], self.kappa_logit
        syndromes, take_steps = to_device(view.syndromes, free.device), paper_kernels(view.hardware).take_adam_steps
        parts = self.windows.prior_map(view.window), self.dynamics(view.window)
        by_kappa = None if logit is None else torch.zeros_like(logit)
        fit = DensityFit(self.log_density, free.new_zeros(2, *free.shape), self.kappa, by_kappa)
        adam = None if logit is None else torch.optim.Adam([logit], fused=True)
        together = 1 if adam or self._after_step else settings.steps
        for first in range(0, settings.passes * settings.steps, together):
            if first % settings.steps == 0:
                llrs = view.run_bp(syndromes, self.present_priors(view))
            steps = [AdamStep(step, learning_rate(settings, step)) for step in range(first, first + together)]
            take_steps(*parts, fit, llrs, steps)
            if adam and by_kappa is not None:
                self._step_kappa(adam, by_kappa, steps[0].rate)
            if self._after_step:
                self._after_step(free[..., : self.shots])

    def _step_kappa(self, adam: torch.optim.Adam, by_kappa: Tensor, rate: float) -> None:
        """On its logit, under the Beta prior."""
        settings, kappa, group = self.settings, self.kappa, adam.param_groups[0]
        by_prior = (settings.beta_b - 1) * kappa - (settings.beta_a - 1) * (1 - kappa)
        (logit,), group["lr"] = group["params"], settings.kappa_rate * rate
        logit.grad = by_kappa * kappa * (1 - kappa) + by_prior
        adam.step()
        kappa.copy_(logit.sigmoid())

    def conclude(self, view: View, llrs: Callable[[], Tensor]) -> Estimates:
        return self.slide(view)
