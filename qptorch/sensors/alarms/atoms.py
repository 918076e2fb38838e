"""Bursts as non-negative sums of atoms: a smooth blob on the chip that starts suddenly and decays slowly."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
import scipy.spatial
from torch import Tensor

from qptorch.base.sparse import SparseOperator
from qptorch.base.tensors import Constant
from qptorch.physics.diffusion import qubit_spacing_mm

WIDTHS = (0.8, 1.6, 3.2, 6.4, np.inf)  # in qubit spacings; the last covers the chip evenly
DECAYS_US = (4.0, 12.0, 36.0)
ONSET_CYCLES = 2
_REACH_WIDTHS, _REACH_DECAYS = 3.0, 5.0  # where atoms are cut off, so that cost is linear in qubits and in cycles
_CENTRE_GAP = 1.1


class Blobs:
    """[qubits, blobs]: Gaussians of every width, centred about a width apart. `views` remap each width's qubits."""

    def __init__(self, xy_mm: np.ndarray, widths: Sequence[float] = WIDTHS, views: Sequence[Any] = ()) -> None:
        tree = scipy.spatial.KDTree(xy_mm / qubit_spacing_mm(xy_mm))
        columns = [_gaussians(tree, width) for width in widths]
        columns = [view @ part for view, part in zip(views, columns, strict=True)] if views else columns
        self.heights = SparseOperator(scipy.sparse.hstack(columns))
        self.width_index = Constant(np.repeat(np.arange(len(widths)), [part.shape[1] for part in columns]))
        self.total = SparseOperator(np.ones((1, self.heights.columns)))


def _gaussians(tree: scipy.spatial.KDTree, width: float) -> scipy.sparse.coo_array:
    if np.isinf(width):
        return scipy.sparse.coo_array(np.ones((tree.n, 1)))
    centres = scipy.spatial.KDTree(tree.data[_spread_out(tree, _CENTRE_GAP * width)])
    near = tree.sparse_distance_matrix(centres, _REACH_WIDTHS * width, output_type="ndarray")
    heights = np.exp(-0.5 * (near["v"] / width) ** 2)
    return scipy.sparse.coo_array((heights, (near["i"], near["j"])), (tree.n, centres.n))


def _spread_out(tree: scipy.spatial.KDTree, gap: float) -> list[int]:
    """Sites at least `gap` apart, taken from the middle outwards."""
    covered, chosen = np.zeros(tree.n, bool), []
    distances = np.linalg.norm(tree.data - tree.data.mean(0), axis=1).round(3)
    for site in np.argsort(distances, kind="stable"):
        if not covered[site]:
            chosen.append(site)
            covered[tree.query_ball_point(tree.data[site], gap)] = True
    return chosen


class Atoms:
    """Amplitudes are [decays, onsets, blobs, shots], and fields are [cycles x qubits, shots]."""

    def __init__(
        self, blobs: Blobs, t_us: np.ndarray, decays_us: Sequence[float] = DECAYS_US, onset_cycles: int = ONSET_CYCLES
    ) -> None:
        self.blobs, self.cycles = blobs, len(t_us)
        onsets = np.arange(0, len(t_us), onset_cycles)
        self.shape = len(decays_us), len(onsets), blobs.heights.columns
        self.ends = np.searchsorted(t_us, t_us[onsets] + _REACH_DECAYS * np.array(decays_us)[:, None])
        courses = [_courses(t_us, onsets, *each) for each in zip(self.ends, decays_us, strict=True)]
        self.courses = SparseOperator(scipy.sparse.hstack(courses))
        beside = scipy.sparse.diags_array([0.5, 1.0, 0.5], offsets=[-1, 0, 1], shape=(len(onsets) + 1,) * 2).tocsr()
        self._nearby = SparseOperator(scipy.sparse.hstack([beside[:-1, :-1]] * len(decays_us)))

    def field(self, amplitudes: Tensor) -> Tensor:
        by_cycle = self.courses(amplitudes.flatten(0, 1).flatten(1)).unflatten(1, (self.shape[2], -1))
        return self.blobs.heights(by_cycle).flatten(0, 1)

    def overlaps(self, field: Tensor) -> Tensor:
        """The transpose of `field`."""
        by_blob = self.blobs.heights.T(field.unflatten(0, (self.cycles, -1)))
        return self.courses.T(by_blob.flatten(1)).view(*self.shape, -1)

    def quiet_overlaps(self, field: np.ndarray, power: int = 1) -> np.ndarray:
        by_blob = field.reshape(self.cycles, -1) @ self.blobs.heights.matrix.power(power)
        return (self.courses.matrix.power(power).T @ by_blob).reshape(*self.shape, 1)

    def onset_totals(self, values: Tensor) -> Tensor:
        """[onsets, 1, shots]: the sum over all atoms that start at about that time."""
        return self._nearby(self.blobs.total(values).flatten(0, 2))[:, None]


def _courses(t_us: np.ndarray, onsets: np.ndarray, ends: np.ndarray, decay_us: float) -> scipy.sparse.coo_array:
    cycles = np.concatenate([np.arange(onset, end) for onset, end in zip(onsets, ends, strict=True)])
    owners = np.repeat(np.arange(len(onsets)), ends - onsets)
    heights = np.exp((t_us[onsets][owners] - t_us[cycles]) / decay_us)
    return scipy.sparse.coo_array((heights, (cycles, owners)), (len(t_us), len(onsets)))
