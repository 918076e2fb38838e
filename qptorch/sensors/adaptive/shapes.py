"""What one burst can be: a footprint on the qubits, times a course in time.

Its rate at a place is one of a few levels. Its height is a level, and both factors lower that by whole steps, or
switch the burst off. native/sensor/burst_model.hpp holds the same for C++.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse
import scipy.spatial

from qptorch.base import native
from qptorch.base.caching import cached_property
from qptorch.base.sparse import SparseOperator
from qptorch.physics.diffusion import qubit_spacing_mm

LEVELS, FADES, LEVEL_STEP = 14, 7, 1.5
_LEAST_RADIUS, _LARGEST_RADIUS = 1.1, 9.0  # of a disc, in qubit spacings
_GAUSSIAN_WIDTHS = np.geomspace(1.3, _LARGEST_RADIUS, 6)
_DISCS, _GAUSSIANS, _SCATTERED = 0.5, 0.25, 0.25  # of all bursts
# A qubit's probabilities: on, where the burst is on scattered ones; off inside a region; on outside it; and a level
# above or below its profile. They let the data overrule a shape.
SCATTERED, SPARED, STRAY, UNEVEN = 0.03, 0.02, 0.002, 0.15
# The probabilities in a block of cycles that a burst starts, a lasting one ends, and a decaying one falls a step.
_ONSET, _END, _DECAYS = 0.03, 0.04, (0.2, 0.6)
_LASTING = 0.6  # of all bursts
_ON_AT_FIRST = 0.5


class Shapes:
    """Centres lie on a `grid`, in qubit spacings, and each has so many `rings`, whose edges are the discs' too."""

    def __init__(self, xy_mm: np.ndarray, grid: float, rings: int) -> None:
        self.radii = radii = np.geomspace(_LEAST_RADIUS, _LARGEST_RADIUS, rings)
        self.rings = SparseOperator(_rings(xy_mm / qubit_spacing_mm(xy_mm), grid, radii))
        middles = (radii + np.r_[0, radii[:-1]]) / 2
        gaussians = np.rint((middles / _GAUSSIAN_WIDTHS[:, None]) ** 2 / math.log(LEVEL_STEP))
        self.steps = gaussians.clip(max=LEVELS).astype(np.int32)
        counts = np.array([rings, len(gaussians)])
        choices = self.rings.rows // rings * LEVELS
        self.log_priors = np.log([_DISCS, _GAUSSIANS] / counts / choices).repeat(counts).astype(np.float32)
        self.scattered_log_prior = math.log(_SCATTERED / LEVELS)
        self.fades, self.first, self.next = _courses()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "compiled"}

    @cached_property
    def compiled(self) -> Any:
        module: Any = native.kernels()
        priors = self.scattered_log_prior, SCATTERED, SPARED, STRAY, UNEVEN
        footprints = module.Footprints(
            self.rings.compiled, len(self.radii), self.steps.ravel(), self.log_priors, *priors
        )
        return module.BurstShapes(footprints, self.fades, self.first, SparseOperator(self.next).compiled)


def _rings(xy: np.ndarray, grid: float, radii: np.ndarray) -> scipy.sparse.coo_array:
    """[centres x rings, qubits]. The centres are the points of a grid that lie beside some qubit."""
    corners = np.floor(xy / grid)[:, None] + [[0, 0], [0, 1], [1, 0], [1, 1]]
    centres = scipy.spatial.KDTree(np.unique(corners.reshape(-1, 2), axis=0) * grid)
    near = centres.sparse_distance_matrix(scipy.spatial.KDTree(xy), radii[-1], output_type="ndarray")
    rows = near["i"] * len(radii) + np.searchsorted(radii[:-1], near["v"])
    return scipy.sparse.coo_array((np.ones(len(rows)), (rows, near["j"])), (centres.n * len(radii), len(xy)))


def _courses() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A Markov chain's fades, start and transitions. Its states are off, lasting, and each decay's steps."""
    fades = np.array([-1, 0, *list(range(FADES)) * len(_DECAYS)], np.int32)
    starts = np.where(fades == 0, (1 - _LASTING) / len(_DECAYS), 0)
    starts[1] = _LASTING
    leaving, states = np.array([_ONSET, _END, *np.repeat(_DECAYS, FADES)]), np.arange(len(fades))
    transitions = np.diag(1 - leaving)
    transitions[0] += _ONSET * starts
    is_last = (fades == FADES - 1) | (states == 1)
    transitions[states[1:], np.where(is_last, 0, states + 1)[1:]] = leaving[1:]
    first = _ON_AT_FIRST * starts + (1 - _ON_AT_FIRST) * (states == 0)
    return fades, first.astype(np.float32), transitions.astype(np.float32)
