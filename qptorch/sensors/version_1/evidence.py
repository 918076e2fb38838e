"""What detections, or BP's posteriors, say about the density at each site."""

from typing import Any

import numpy as np
import scipy.sparse
import torch

from qptorch.base.tensors import Constant
from qptorch.circuits.model.priors import PriorMap
from qptorch.circuits.windowing.windows import Window, Windows
from qptorch.sensors.parity_bits import ParityBits, exposures_of

DENSITY_UNIT = 1e-6  # densities here are in this unit, which keeps float32 products in range


class Evidence:
    """For one window. The first `skipped` detectors are left out, as faults before the window also reach them."""

    def __init__(self, checks: Any, prior_map: PriorMap, skipped: int) -> None:
        checks = scipy.sparse.csr_array(checks, dtype=float)
        noise, by_density = prior_map.background.array[:, 0].astype(float), prior_map.exposure.matrix * DENSITY_UNIT
        background = prior_map.baseline_exposure.array[:, 0] + exposures_of(noise)
        self.mechanisms = ParityBits(by_density, background, noise > 0.5, np.ones_like(background))

        # A fault fires several detectors. Weighing each by one over their number counts the fault once.
        sensitivity, fanout = by_density.sum(1), checks.sum(0)
        weights = (checks @ sensitivity) / (checks @ (sensitivity * fanout)).clip(min=1e-300)
        weights[:skipped] = 0
        self.detectors = ParityBits(checks @ by_density, checks @ background, checks @ (noise > 0.5) % 2 == 1, weights)

        exposure, by_site = self.detectors.background.array[:, 0], self.detectors.by_density.matrix
        self.quiet_probabilities = Constant(
            self.detectors.probabilities(torch.from_numpy(np.zeros((prior_map.sites, 1)))).numpy()
        )
        chance = -np.expm1(-exposure) / 2
        response = (0.5 - chance) * weights
        # With no strike: the mean of `up`, and a bound on its variance that allows for shared faults.
        self.quiet_mean = by_site.T @ response
        shared = (checks @ (background * fanout) / exposure).clip(min=1)
        self.quiet_variance = by_site.T @ (response**2 / chance * shared * by_site.sum(1))
        # The density that would add as many faults as the background does.
        self.background_density = float((weights @ exposure + 1e-30) / (weights @ by_site.sum(1) + 1e-30))


def window_evidence(windows: Windows, window: Window) -> Evidence:
    def parts() -> tuple:
        return windows.checks(window), windows.prior_map(window), windows.inherited_rows(window)

    return windows.shared("evidence", window, parts, Evidence)
