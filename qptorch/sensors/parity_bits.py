"""Bits whose probabilities follow the noise at each site, and the slopes of their likelihood.

An exposure is -log(1 - 2p). Exposures add over faults, and grow linearly with density.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qptorch.base.sparse import SparseOperator, suits_native_kernels
from qptorch.base.tensors import Constant

_LEAST_EXPOSURE = 1e-7


class Slopes(NamedTuple):
    """The log-likelihood's derivative by density is `up - down`. Both are positive, [sites, shots]."""

    up: Tensor
    down: Tensor


def exposures_of(priors: np.ndarray) -> np.ndarray:
    """A prior above 1/2 has that of its absence."""
    return -np.log(np.abs(1 - 2 * priors).clip(min=1e-12))


class ParityBits:
    """Bits that are set with probability (1 - exp(-exposure)) / 2: detectors, or mechanisms."""

    def __init__(self, by_density: Any, background: np.ndarray, inverted: np.ndarray, weights: np.ndarray) -> None:
        self.by_density = SparseOperator(by_density)
        self.background = Constant(background.clip(min=_LEAST_EXPOSURE)[:, None])
        self.inverted = Constant(inverted[:, None]) if inverted.any() else None  # by a prior above 1/2
        self.weights = Constant(weights[:, None])

    def _upright(self, bits: Tensor) -> Tensor:
        return bits if self.inverted is None else torch.where(self.inverted.on(bits.device), 1 - bits, bits)

    def probabilities(self, excess: Tensor) -> Tensor:
        background = self.background.like(excess)
        if not (suits_native_kernels(excess) and (matrix := self.by_density.compiled)):
            return self._upright(-0.5 * torch.expm1(-background - self.by_density(excess)))
        probabilities = excess.new_empty(len(background), excess.shape[1])
        matrix.odd_probabilities(background.numpy()[:, 0], excess.detach().numpy(), probabilities.numpy())
        return self._upright(probabilities)

    def upward_slope(self, probabilities: Tensor, bits: Tensor) -> Tensor:
        probabilities = self._upright(probabilities).clamp(min=_LEAST_EXPOSURE / 2)
        return self.by_density.T(self._upright(bits) * ((0.5 / probabilities - 1) * self.weights.like(probabilities)))

    def slopes(self, probabilities: Tensor, bits: Tensor) -> Slopes:
        response = (1 - 0.5 / (1 - self._upright(probabilities))) * self.weights.like(probabilities)
        return Slopes(self.upward_slope(probabilities, bits), self.by_density.T((1 - self._upright(bits)) * response))
