"""Quasiparticle density -> T1, T2 -> Pauli probabilities (the paper's Psi), and back."""

import math
from typing import ClassVar

import torch
from pydantic import PositiveFloat
from torch import Tensor

from qptorch.base.settings import Settings
from qptorch.physics.lambert import lambert_w_of_exp

QUIET_DENSITY = 1e-8
MIN_LOG_DENSITY = -60.0  # stands for no quasiparticles at all
_MHZ_PER_UEV = 241.798924


class Transmon(Settings):
    """Qubit constants. Rates are per microsecond, and density is the fraction of broken Cooper pairs."""

    gap_uev: PositiveFloat = 191.0
    frequency_mhz: PositiveFloat = 5000.0
    charging_mhz: PositiveFloat = 400.0
    baseline_t1_us: PositiveFloat | None = 100.0  # None where other noise stands for it

    usual_ranges: ClassVar = {
        "gap_uev": (10, 1e4),
        "frequency_mhz": (50, 1e5),
        "charging_mhz": (5, 1e4),
        "baseline_t1_us": (0.5, 2e4),
    }

    @property
    def baseline_rate(self) -> float:
        return 1 / self.baseline_t1_us if self.baseline_t1_us else 0.0

    @property
    def relaxation_slope(self) -> float:
        return 2 * math.sqrt(2 * self.gap_uev * _MHZ_PER_UEV * self.frequency_mhz)

    @property
    def dephasing_slope(self) -> float:
        return self.charging_mhz * math.sqrt(4 * math.pi) / math.pi

    def rates(self, log_density: Tensor) -> tuple[Tensor, Tensor]:
        """1/T1 and the pure dephasing rate. The paper's x^2 exp(W/2) equals x sqrt(4 pi / W)."""
        log_density = log_density.clamp(MIN_LOG_DENSITY, 0)
        density, w = log_density.exp(), lambert_w_of_exp(math.log(4 * math.pi) - 2 * log_density)
        return self.relaxation_slope * density + self.baseline_rate, self.dephasing_slope * density / w.sqrt()

    def coherence_times_us(self, log_density: Tensor) -> tuple[Tensor, Tensor]:
        relaxation, dephasing = self.rates(log_density)
        return 1 / relaxation, 1 / (relaxation / 2 + dephasing)

    def pauli_probabilities(self, log_density: Tensor, dt_us: Tensor | float) -> tuple[Tensor, Tensor]:
        """p_X (which is also p_Y) and p_Z, written as sums of positive terms so that nothing cancels."""
        relaxation, dephasing = self.rates(log_density)
        lost, dephased = -torch.expm1(-0.5 * dt_us * relaxation), -torch.expm1(-dt_us * dephasing)
        return 0.25 * lost * (2 - lost), 0.25 * lost * lost + 0.5 * (1 - lost) * dephased

    def density_from_x(self, p_x: Tensor, dt_us: Tensor | float) -> Tensor:
        """Inverts p_X. Negative below the baseline, and held finite from 1/4."""
        rate = -torch.log1p(-(4 * p_x).clamp(max=1 - 1e-6)) / dt_us
        return (rate - self.baseline_rate) / self.relaxation_slope

    def density_from_z(self, p_z: Tensor, dt_us: Tensor | float) -> Tensor:
        """Inverts p_Z, which has no closed form. Probabilities out of reach give the nearest end of the range."""
        with torch.no_grad():
            low = torch.full_like(p_z * dt_us, MIN_LOG_DENSITY)
            for halving in range(1, 53):
                middle = low - MIN_LOG_DENSITY / 2**halving
                low = torch.where(self.pauli_probabilities(middle, dt_us)[1] < p_z.clamp(max=0.2499), middle, low)
            above, below = (self.pauli_probabilities(low + step, dt_us)[1] for step in (1e-3, -1e-3))
            slope = ((above - below) / 2e-3).clamp(min=torch.finfo(low.dtype).tiny)
        # Zero in value, and the inverse function's derivative in gradient.
        return (low + (p_z - p_z.detach()) / slope).exp()
