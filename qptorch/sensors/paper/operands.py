"""What the kernels of the paper's sensors work on. The three sets of kernels take the same arguments."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from torch import Tensor

from qptorch.base.caching import cached_property
from qptorch.base.sparse import SparseOperator
from qptorch.base.tensors import Constant
from qptorch.physics.diffusion import Diffusion

LOG_DENSITY_RANGE = -30.0, -4.0  # far past what syndromes can tell apart; keeps exp finite
ADAM_DECAYS, ADAM_EPSILON = (0.9, 0.999), 1e-8


class Dynamics:
    """How density moves into each cycle of a window, and the variance of log density about that."""

    def __init__(self, diffusion: Diffusion, steps_us: np.ndarray, largest_kappa: float, variance: float) -> None:
        self.diffusion, self.laplacian, self.variance = diffusion, diffusion.laplacian, variance
        self.substeps, self.steps_us = diffusion.substeps(largest_kappa, steps_us.max()), Constant(steps_us)
        # In each substep, the density x becomes kept * x - kappa * spread * laplacian(x).
        spread = (steps_us / self.substeps).astype(np.float32)
        self.kept, self.spread = Constant(1 - diffusion.trapping * spread), Constant(spread)

    @cached_property
    def to_sites(self) -> SparseOperator:
        """Unlike torch's broadcast, its gradient sums in one order for every shot."""
        return SparseOperator(np.ones((len(self.spread.array) * self.laplacian.rows, 1)))


class DensityFit(NamedTuple):
    """The state of Algorithm 1, which its kernels change in place. Shots are padded."""

    log_density: Tensor  # [1 + cycles, qubits, shots]; the first cycle is held
    moments: Tensor  # [2, cycles, qubits, shots]: Adam's
    kappa: Tensor  # [shots]
    kappa_gradient: Tensor | None  # [shots], at the last step; None if kappa is not learnt


class AdamStep(NamedTuple):
    number: int  # from zero
    rate: float

    def corrected(self) -> tuple[float, float]:
        """The rate, and the scale of the second moment's root, with the corrections for the moments' bias."""
        first, second = (1 - decay ** (self.number + 1) for decay in ADAM_DECAYS)
        return self.rate / first, second**-0.5


class Transition:
    """A(kappa) for one cycle's duration, and the filter's variances."""

    def __init__(self, matrix: Any, process_variance: float, measurement_variance: float) -> None:
        self.sparse = SparseOperator(scipy.sparse.csr_array(matrix))
        self.process_variance, self.measurement_variance = process_variance, measurement_variance

    @cached_property
    def dense(self) -> Constant:
        return Constant(self.sparse.matrix.toarray())

    @cached_property
    def squared(self) -> SparseOperator:
        return SparseOperator(self.sparse.matrix.power(2))


class FilterCycle(NamedTuple):
    """One cycle of Algorithm 2, whose kernels write the second log density and the covariance."""

    log_density: Tensor  # [2, qubits, padded shots]: the cycle before, and this one
    measurements: Tensor  # [qubits, padded shots]
    is_measured: Tensor  # bool [qubits]
    covariance: Tensor  # [shots, qubits, qubits], or its diagonal [qubits, padded shots]
    advances: bool  # if not, the covariance is this cycle's already
