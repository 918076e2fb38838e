"""The decoder's model of how density moves: A(kappa) = I - (s I + kappa L) dt."""

import math

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial
import torch
from torch import Tensor

from qptorch.base.sparse import SparseOperator


def qubit_spacing_mm(xy_mm: np.ndarray) -> float:
    """The median distance from a site to its nearest neighbour."""
    sites = np.unique(xy_mm, axis=0)
    return float(np.median(scipy.spatial.KDTree(sites).query(sites, k=2)[0][:, 1])) if len(sites) > 1 else 1.0


def random_walk_laplacian(xy_mm: np.ndarray, sigma_mm: float, radius_mm: float) -> scipy.sparse.csr_array:
    """I - D^-1 W for Gaussian weights within the radius. A site with no neighbour has a zero row."""
    pairs = scipy.spatial.KDTree(xy_mm).query_pairs(radius_mm, output_type="ndarray")
    rows, columns = np.concatenate([pairs, pairs[:, ::-1]]).T
    weights = np.exp(-((xy_mm[rows] - xy_mm[columns]) ** 2).sum(1) / (2 * sigma_mm**2)).clip(min=1e-300)
    totals = np.bincount(rows, weights, len(xy_mm))
    walk = scipy.sparse.csr_array((weights / totals[rows], (rows, columns)), shape=(len(xy_mm),) * 2)
    return scipy.sparse.csr_array(scipy.sparse.diags_array((totals > 0).astype(float)) - walk)


class Diffusion(torch.nn.Module):
    """Steps a density [..., sites, shots] forward. Rates are per microsecond.

    `sigma` and `radius` (the paper's sigma and rho) are in units of the qubit spacing.
    """

    def __init__(self, xy_mm: np.ndarray, *, trapping: float, sigma: float = 1.0, radius: float = 1.5) -> None:
        super().__init__()
        spacing = qubit_spacing_mm(xy_mm)
        self.laplacian = SparseOperator(random_walk_laplacian(xy_mm, sigma * spacing, radius * spacing))
        self.trapping = trapping

    def substeps(self, kappa: float, dt_us: float) -> int:
        """Enough to keep every entry of A positive."""
        return math.floor((self.trapping + kappa) * dt_us / 0.95) + 1

    def forward(self, density: Tensor, kappa: Tensor | float, dt_us: Tensor | float, substeps: int = 0) -> Tensor:
        substeps = substeps or self.substeps(_largest(kappa), _largest(dt_us))
        kept, mixed = 1 - self.trapping * dt_us / substeps, kappa * dt_us / substeps
        for _ in range(substeps):
            density = kept * density - mixed * self.laplacian(density)
        return density

    def matrix(self, kappa: float, dt_us: float) -> scipy.sparse.csr_array:
        substeps = self.substeps(kappa, dt_us)
        identity = scipy.sparse.eye_array(self.laplacian.rows)
        step = identity - (self.trapping * identity + kappa * self.laplacian.matrix) * (dt_us / substeps)
        return scipy.sparse.csr_array(scipy.sparse.linalg.matrix_power(scipy.sparse.csr_array(step), substeps))


def _largest(value: Tensor | float) -> float:
    return float(value.detach().max()) if isinstance(value, Tensor) else value
