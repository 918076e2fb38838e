"""The paper's Algorithm 1: BP passes that alternate with Adam steps on the log density."""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from qptorch.base.interrupts import check_interrupt
from qptorch.base.sparse import SparseOperator
from qptorch.base.stages import stage
from qptorch.base.transfers import to_device
from qptorch.circuits.windowing.windows import Window
from qptorch.sensors.interface import Estimates, SensorTask, View, posteriors_of
from qptorch.sensors.paper.dynamics import LOG_DENSITY_RANGE, DiffusingSensor, DynamicsSettings, window_sites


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
        self._after_step = after_step

    def bytes_per_shot(self, window: Window, backend: str) -> int:
        return 80 * (window.end - window.site_start) * self.qubits + 16 * (window.columns.stop - window.columns.start)

    def dynamics_loss(self, log_density: Tensor, kappa: Tensor | float, window: Window) -> Tensor:
        """The paper's -L_qp, term by term, for log density that starts one cycle before the window."""
        settings, cycles = self.settings, slice(window.start, window.end)
        largest = 1.0 if settings.learn_kappa else settings.kappa
        substeps = self.diffusion.substeps(largest, self.steps_us[cycles].max())
        steps_us = self.step_tensor.like(log_density)[cycles]
        expected = self.diffusion(log_density[:-1].exp(), kappa, steps_us, substeps).log()
        return (log_density[1:] - expected).square() / (2 * settings.process_variance)

    def start(self, shots: int, device: torch.device) -> None:
        super().start(shots, device)
        kappa = min(max(self.settings.kappa, 1e-3), 1 - 1e-3)
        self.kappa_logit = torch.full_like(self.log_density[0, :1], math.log(kappa / (1 - kappa)))

    def priors(self, view: View) -> Tensor:
        settings, window, known = self.settings, view.window, len(self.log_density)
        with stage("sensor"), torch.inference_mode(False):
            with torch.no_grad():
                learned = settings.learn_kappa
                self.extend(window, *((self.kappa_logit.sigmoid(), 1.0) if learned else (settings.kappa,) * 2))
                # Far below the baseline T1 the likelihood is flat, and Adam would spend its steps on the climb.
                self.log_density[known:].clamp_(min=math.log(settings.start_density))
            with torch.enable_grad():
                self._fit(view._replace(syndromes=to_device(view.syndromes, view.hardware.device)))
            with torch.no_grad():
                return self._priors(self.log_density, window)

    def _priors(self, log_density: Tensor, window: Window) -> Tensor:
        return self.windows.prior_map(window)(window_sites(log_density, window)).T[: self.shots]

    def _fit(self, view: View) -> None:
        settings, window = self.settings, view.window
        prior_map = self.windows.prior_map(window)
        committed, free = self.log_density[:1].clone(), self.log_density[1:].clone().requires_grad_()
        logit = self.kappa_logit.clone().requires_grad_(settings.learn_kappa)
        adam = torch.optim.Adam([{"params": [free]}, {"params": [logit]}], fused=True)
        for step in range(settings.passes * settings.steps):
            check_interrupt()
            log_density = torch.cat([committed, free])
            if step % settings.steps == 0:
                posteriors = posteriors_of(view.run_bp(view.syndromes, self._priors(log_density.detach(), window)))
            loss = prior_map.cross_entropy(window_sites(log_density, window), posteriors).sum()
            kappa: Tensor | float = settings.kappa
            if settings.learn_kappa:
                kappa = _broadcast(free[..., 0].numel())(logit.sigmoid()).view_as(free)
                log_sigmoid = torch.nn.functional.logsigmoid
                loss -= ((settings.beta_a - 1) * log_sigmoid(logit) + (settings.beta_b - 1) * log_sigmoid(-logit)).sum()
            adam.zero_grad()
            (loss + self.dynamics_loss(log_density, kappa, window).sum()).backward()
            for group, share in zip(adam.param_groups, (1, settings.kappa_rate), strict=True):
                group["lr"] = share * learning_rate(settings, step)
            adam.step()
            free.data.clamp_(*LOG_DENSITY_RANGE)
            if self._after_step:
                self._after_step(free.data)
        self.log_density, self.kappa_logit = torch.cat([committed, free.detach()]), logit.detach()

    def conclude(self, view: View, llrs: Callable[[], Tensor]) -> Estimates:
        return self.slide(view.window, view.commit_end)


@functools.lru_cache(16)
def _broadcast(sites: int) -> SparseOperator:
    """Unlike torch's broadcast, its gradient sums in one order for every shot."""
    return SparseOperator(np.ones((sites, 1)))
