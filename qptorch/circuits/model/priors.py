"""From log density to mechanism priors (the paper's Psi, then Phi), and the cross-entropy of those priors.

native/paper/likelihood.cpp fuses the same chain for the CPU.
"""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from qptorch.base import native
from qptorch.base.caching import cached_property
from qptorch.base.sparse import SparseOperator
from qptorch.base.tensors import CPU, Constant
from qptorch.physics.coherence import Transmon

MIN_PRIOR, MAX_PRIOR = 1e-20, 1 - 1e-6
_TYPICAL_LOG_DENSITY = -12.0  # the dephasing rate is close to linear in density; its slope is taken here


class PriorMap:
    """Maps log density [sites, shots] to priors [mechanisms, shots]. A site is one qubit in one cycle."""

    def __init__(self, phi: Any, background: np.ndarray, durations_us: list[float], transmon: Transmon) -> None:
        self.phi = SparseOperator(phi)
        self.background = Constant(background[:, None])
        self.durations_us = Constant(np.array(durations_us)[:, None])
        self.transmon = transmon
        self.channels_per_site = 2 * len(durations_us)
        self.sites = self.phi.columns // max(self.channels_per_site, 1)

    def __call__(self, log_density: Tensor) -> Tensor:
        """Fault probabilities summed, and capped at 1/2."""
        if log_density.requires_grad or not self._fuses(log_density):
            return self.summed(log_density)
        priors = log_density.new_empty(self.phi.rows, log_density.shape[1])
        self.compiled.priors(log_density.contiguous().numpy(), priors.numpy())
        return priors

    def channels(self, log_density: Tensor) -> Tensor:
        """[sites x durations x 2, shots]: the probability of X (or of Y), and of Z."""
        paulis = self.transmon.pauli_probabilities(log_density[:, None], self.durations_us.like(log_density))
        return torch.stack(paulis, dim=2).flatten(0, 2)

    def summed(self, log_density: Tensor) -> Tensor:
        return self.over_background(self.phi(self.channels(log_density)).clamp(max=0.5))

    def parity(self, log_density: Tensor) -> Tensor:
        """The exact form: the channel equals independent X, Y and Z flips, whose exposures add."""
        relaxation, dephasing = self.transmon.rates(log_density[:, None])
        dt = self.durations_us.like(log_density)
        return self.from_exposure(self.phi(torch.stack([relaxation * dt / 2, dephasing * dt], dim=2).flatten(0, 2)))

    def exposure_of(self, log_density: Tensor) -> np.ndarray:
        """[mechanisms]: what `parity` adds up, for one field [sites] on the host."""
        return self._by_rate @ torch.cat(self.transmon.rates(log_density)).numpy()

    @cached_property
    def _by_rate(self) -> scipy.sparse.csc_array:
        return scipy.sparse.hstack([self._by_site(1, 0), self._by_site(0, 1)], "csc")

    def from_exposure(self, exposure: Tensor) -> Tensor:
        return self.over_background(-0.5 * torch.expm1(-exposure))

    def over_background(self, probability: Tensor) -> Tensor:
        if not self.background.array.any():
            return probability
        background = self.background.like(probability)
        return background + (1 - 2 * background) * probability

    @cached_property
    def exposure(self) -> SparseOperator:
        """[mechanisms, sites]: the exposure, -log(1 - 2p), that a unit of density adds."""
        log_density = torch.tensor(_TYPICAL_LOG_DENSITY, device=CPU)
        dephasing_slope = float(self.transmon.rates(log_density)[1] / log_density.exp())
        return SparseOperator(self._by_site(self.transmon.relaxation_slope, dephasing_slope))

    @cached_property
    def baseline_exposure(self) -> Constant:
        """[mechanisms, 1]: what the baseline T1 gives."""
        return Constant(np.asarray(self._by_site(self.transmon.baseline_rate, 0).sum(1)).reshape(-1, 1))

    def _by_site(self, relaxation: float, dephasing: float) -> scipy.sparse.csr_array:
        per_channel = (self.durations_us.array * [relaxation / 2, dephasing]).reshape(-1, 1)
        return self.phi.matrix @ scipy.sparse.kron(scipy.sparse.eye_array(self.sites), per_channel, format="csr")

    def cross_entropy(self, log_density: Tensor, targets: Tensor) -> Tensor:
        """[shots]: the paper's -L_err, against BP's posteriors [mechanisms, shots]."""
        priors = self.summed(log_density).clamp(MIN_PRIOR, MAX_PRIOR)
        return -(targets * priors.log() + (1 - targets) * torch.log1p(-priors)).sum(0)

    def _fuses(self, log_density: Tensor) -> bool:
        return log_density.device == CPU and log_density.dtype == torch.float32 and bool(self.compiled)

    @cached_property
    def constants(self) -> Constant:
        """The baseline rate, the slopes of relaxation and of dephasing, and then the durations."""
        slopes = self.transmon.baseline_rate, self.transmon.relaxation_slope, self.transmon.dephasing_slope
        return Constant(np.append(slopes, self.durations_us.array).astype(np.float32))

    @cached_property
    def compiled(self) -> Any:
        if not (kernels := native.kernels()) or not self.sites:
            return None
        background, constants = self.background.array[:, 0].astype(np.float32), self.constants.array.tolist()
        return kernels.NoiseModel(self.phi.compiled, background, constants[3:], *constants[:3])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "compiled"}
