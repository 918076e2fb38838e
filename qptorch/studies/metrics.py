"""How far an estimated density is from the truth. Only scoring sees both."""

import torch
from torch import Tensor

from qptorch.physics.coherence import QUIET_DENSITY

VISIBLE_DENSITY = 2e-7  # less than this hides behind the baseline T1
METRICS = ("mse", "max_mse", "floored_mse", "divergence")


def density_errors(estimate: Tensor, truth: Tensor) -> dict[str, Tensor]:
    """Each metric for each shot, from densities [shots, cycles, qubits]."""
    squared = (estimate.log() - truth.clamp(min=QUIET_DENSITY).log()).square()
    floored = (estimate.clamp(min=VISIBLE_DENSITY).log() - truth.clamp(min=VISIBLE_DENSITY).log()).square()
    values = squared.mean((1, 2)), squared.mean(2).amax(1), floored.mean((1, 2)), divergence(estimate, truth)
    return dict(zip(METRICS, values, strict=True))


def divergence(estimate: Tensor, truth: Tensor, background: float = VISIBLE_DENSITY) -> Tensor:
    """The Poisson divergence of estimated from true fault rates, evened out over weak and strong strikes.

    Unlike an error in log density, it weighs a site by how much a wrong prior there costs the decoder.
    """
    estimate, truth = estimate / background + 1, truth / background + 1
    return (torch.xlogy(truth, truth / estimate) - truth + estimate).mean((1, 2)) / truth.mean((-2, -1)).sqrt()
