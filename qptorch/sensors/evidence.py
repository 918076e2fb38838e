"""What detections, or BP's posteriors, say about the density at each site.

An exposure is -log(1 - 2p). Exposures add over faults, and grow linearly with density.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from qptorch.base.sparse import SparseOperator
from qptorch.base.tensors import Constant
from qptorch.circuits.priors import PriorMap
from qptorch.circuits.windows import Window, Windows

DENSITY_UNIT = 1e-6  # densities here are in this unit, which keeps float32 products in range
_LEAST_EXPOSURE = 1e-7


class Slopes(NamedTuple):
    """The log-likelihood's derivative by density is `up - down`. Both are positive, [sites, shots]."""

    up: Tensor
    down: Tensor


class ParityBits:
    """Bits that are set with probability (1 - exp(-exposure)) / 2: detectors, or mechanisms."""

    def __init__(self, by_density: Any, background: np.ndarray, inverted: np.ndarray, weights: np.ndarray) -> None:
        self.by_density = SparseOperator(by_density)
        self.background = Constant(background.clip(min=_LEAST_EXPOSURE)[:, None])
        self.inverted = Constant(inverted[:, None]) if inverted.any() else None  # by a prior above 1/2
        self.weights = Constant(weights[:, None])

    def _upright(self, bits: Tensor) -> Tensor:
        return bits if self.inverted is None else torch.where(self.inverted.on(bits.device), 1 - bits, bits)

    def chances(self, excess: Tensor) -> Tensor:
        return self._upright(-0.5 * torch.expm1(-self.background.like(excess) - self.by_density(excess)))

    def upward_slope(self, chances: Tensor, bits: Tensor) -> Tensor:
        chances = self._upright(chances).clamp(min=_LEAST_EXPOSURE / 2)
        return self.by_density.T(self._upright(bits) * ((0.5 / chances - 1) * self.weights.like(chances)))

    def slopes(self, chances: Tensor, bits: Tensor) -> Slopes:
        response = (1 - 0.5 / (1 - self._upright(chances))) * self.weights.like(chances)
        return Slopes(self.upward_slope(chances, bits), self.by_density.T((1 - self._upright(bits)) * response))


class Evidence:
    """For one window. The first `skipped` detectors are left out, as faults before the window also reach them."""

    def __init__(self, checks: Any, prior_map: PriorMap, skipped: int) -> None:
        checks = scipy.sparse.csr_array(checks, dtype=float)
        noise, by_density = prior_map.background.array[:, 0].astype(float), prior_map.exposure.matrix * DENSITY_UNIT
        background = prior_map.baseline_exposure.array[:, 0] - np.log(np.abs(1 - 2 * noise).clip(min=1e-12))
        self.mechanisms = ParityBits(by_density, background, noise > 0.5, np.ones_like(background))

        # A fault fires several detectors. Weighing each by one over their number counts the fault once.
        sensitivity, fanout = by_density.sum(1), checks.sum(0)
        weights = (checks @ sensitivity) / (checks @ (sensitivity * fanout)).clip(min=1e-300)
        weights[:skipped] = 0
        self.detectors = ParityBits(checks @ by_density, checks @ background, checks @ (noise > 0.5) % 2 == 1, weights)

        exposure, by_site = self.detectors.background.array[:, 0], self.detectors.by_density.matrix
        self.quiet_chances = Constant(self.detectors.chances(torch.from_numpy(np.zeros((prior_map.sites, 1)))).numpy())
        chance = -np.expm1(-exposure) / 2
        response = (0.5 - chance) * weights
        # With no strike: the mean of `up`, and a bound on its variance that allows for shared faults.
        self.quiet_mean = by_site.T @ response
        shared = (checks @ (background * fanout) / exposure).clip(min=1)
        self.quiet_variance = by_site.T @ (response**2 / chance * shared * by_site.sum(1))
        # The density that would do as much harm as the background does.
        self.background_density = float((weights @ exposure + 1e-30) / (weights @ by_site.sum(1) + 1e-30))


def window_evidence(windows: Windows, window: Window) -> Evidence:
    def parts() -> tuple:
        return windows.checks(window), windows.prior_map(window), windows.inherited_rows(window)

    return windows.shared("evidence", window, parts, Evidence)
