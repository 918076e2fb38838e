"""What the network's shared levels read: for each kind of noise at each site, how its detectors have fired."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
import scipy.spatial
import torch
from torch import Tensor

from qptorch.base.sparse import SparseOperator
from qptorch.base.tensors import Constant
from qptorch.physics.diffusion import qubit_spacing_mm
from qptorch.sensors.adaptive.model_selection import CANDIDATE_KINDS
from qptorch.sensors.adaptive.site_model import sectors_apart
from qptorch.sensors.learned.network import KIND_COUNT, SITE_INPUTS, STEADY_STEPS, SiteInputs

_PATCH_DISTANCE = 2.5  # in qubit spacings, at least, between the centres of two patches
_NEAR_QUBITS = 1.5
_SINGLE_GAIN, _JOINT_GAIN = 6.0, 15.0  # bring the inputs of a strong burst to about one
_LEAST_SHARE = 0.15  # of a site's largest response; lesser ones cost time and say little


class Patches:
    """Weighted means over the qubits' places. They keep unit sums, so an edge of the chip looks like its middle."""

    def __init__(self, xy_mm: np.ndarray) -> None:
        xy = xy_mm / qubit_spacing_mm(xy_mm)
        centres = xy[_spread_out(xy)]
        self.pools = (
            _means(xy, xy, _NEAR_QUBITS / 2),
            _means(centres, xy, _PATCH_DISTANCE / 2),
            _means(centres, centres, _PATCH_DISTANCE),
            _means(xy, centres, 0.6 * _PATCH_DISTANCE),
        )


def _spread_out(xy: np.ndarray) -> list[int]:
    """Each next one is the farthest from those so far."""
    chosen = [int(np.linalg.norm(xy - xy.mean(0), axis=1).argmin())]
    distances = np.linalg.norm(xy - xy[chosen[0]], axis=1)
    while distances.max() >= _PATCH_DISTANCE:
        chosen.append(int(distances.round(6).argmax()))
        distances = np.minimum(distances, np.linalg.norm(xy - xy[chosen[-1]], axis=1))
    return chosen


def _means(targets: np.ndarray, sources: np.ndarray, width: float) -> SparseOperator:
    trees = scipy.spatial.KDTree(targets), scipy.spatial.KDTree(sources)
    near = trees[0].sparse_distance_matrix(trees[1], 2 * width + 1e-6, output_type="ndarray")
    heights = np.exp(-0.5 * (near["v"] / width) ** 2), (near["i"], near["j"])
    return SparseOperator(_unit_rows(scipy.sparse.csr_array(heights, (len(targets), len(sources)))))


def _unit_rows(matrix: scipy.sparse.sparray) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array(scipy.sparse.diags_array(1 / matrix.sum(1).clip(min=1e-30)) @ matrix)


def _running_means(steps: int, length: int) -> scipy.sparse.csr_array:
    offsets = range(-(reach := min(length // 2, steps - 1)), reach + 1)
    return _unit_rows(scipy.sparse.diags_array([1.0] * len(offsets), offsets=offsets, shape=(steps, steps)))


def _strongest(responses: scipy.sparse.sparray) -> scipy.sparse.csr_array:
    kept = scipy.sparse.csr_array(responses)
    if kept.nnz:
        kept.data[kept.data < _LEAST_SHARE * np.repeat(kept.max(1).toarray().ravel(), np.diff(kept.indptr))] = 0
        kept.eliminate_zeros()
    return _unit_rows(kept)


class SteadyChecks:
    """How far each check's value, as +1 or -1, is from keeping one sign over a few steps.

    A wrong reading flips it for one cycle, and other faults for good. So it keeps a mean under readout errors, even
    when its detectors fire nearly at random. `readings` is the exposure [mechanisms, cycles x qubits] to those errors.
    """

    def __init__(self, checks: Any, readings: Any, qubits: int, steps: int, step_cycles: int) -> None:
        columns, by_site = scipy.sparse.csc_array(checks).sorted_indices(), scipy.sparse.coo_array(readings)
        seen = np.diff(columns.indptr)[by_site.row] > 0
        entries = np.full(seen.sum(), -2.0), (by_site.col[seen], columns.indices[columns.indptr[by_site.row[seen]]])
        firsts = scipy.sparse.csr_array(entries, (steps * step_cycles * qubits, checks.shape[0]))
        # A qubit that is read twice in a cycle is followed by one of its detectors.
        sites = np.flatnonzero(np.diff(firsts.indptr))
        entries = np.full(len(sites), -2.0), (sites, firsts.indices[firsts.indptr[sites]])
        self._flips = SparseOperator(scipy.sparse.csr_array(entries, firsts.shape))
        self._cycles, self._step_cycles = steps * step_cycles, step_cycles
        means = scipy.sparse.vstack([_running_means(steps, length) for length in STEADY_STEPS])
        self._means = SparseOperator(means / step_cycles)

    def __call__(self, detections: Tensor) -> Tensor:
        """[lengths x steps x qubits, shots]."""
        signs = self._flips(detections).add_(1).view(self._cycles, -1).cumprod_(0)
        means = self._means(signs.unflatten(0, (-1, self._step_cycles)).sum(1))
        return means.abs_().neg_().add_(1).view(-1, detections.shape[1])


def in_steps(exposures: Sequence[Any], qubits: int, step_cycles: int) -> scipy.sparse.csr_array:
    """From each kind's [mechanisms, cycles x qubits] to [mechanisms, kinds x steps x qubits]."""
    cycles = exposures[0].shape[1] // max(qubits, 1)
    cycle, qubit = np.indices((cycles, qubits)).reshape(2, -1)
    places = np.arange(len(cycle)), cycle // step_cycles * qubits + qubit
    merge = scipy.sparse.csr_array((np.ones(len(cycle)), places), (len(cycle), -(-cycles // step_cycles) * qubits))
    return scipy.sparse.hstack([exposure @ merge for exposure in exposures], "csr")


class SiteReader:
    """A fault fires all the detectors of its column in a sector. So a site's inputs are three means for each kind: of
    the detectors that it reaches, of those in its columns of several detectors, and of whether such a column fired
    whole. Each is less its value under the background.

    `background` is the mechanisms' exposure, and `exposures` are as `in_steps` takes them.
    """

    def __init__(
        self, checks: Any, background: np.ndarray, exposures: Sequence[Any], step_cycles: int, patches: Patches
    ) -> None:
        (apart, members), self._patches, qubits = sectors_apart(checks), patches, patches.pools[0].rows
        sensitivity = in_steps(exposures, qubits, step_cycles)
        steps, totals = sensitivity.shape[1] // (KIND_COUNT * qubits), sensitivity.sum(0)
        is_other = np.arange(len(totals)) >= steps * qubits
        self.fault_counts = SparseOperator(np.stack([totals * ~is_other, totals * is_other]))  # as `is_mixed` takes
        readings = exposures[CANDIDATE_KINDS.index("readout")]
        self._checks_in_time = SteadyChecks(checks, readings, qubits, steps, step_cycles)

        columns = scipy.sparse.csr_array(apart.graph.matrix.T, dtype=float)
        sizes, self._checks = columns.sum(1), SparseOperator(columns.T)
        joint, reach = np.flatnonzero(sizes > 1), scipy.sparse.csr_array((checks @ sensitivity).T)
        by_column, columns = _strongest((members[joint] @ sensitivity).T), columns[joint]
        singles = _SINGLE_GAIN * scipy.sparse.vstack([_strongest(reach), by_column @ _unit_rows(columns)])
        self._columns, self._all_but_one = SparseOperator(columns), Constant(sizes[joint, None] - 1)
        self._singles, self._joints = SparseOperator(singles), SparseOperator(_JOINT_GAIN * by_column)
        self._joint = Constant(joint)

        count, places = -(-steps // 4), np.arange(steps, dtype=float)[:, None]
        middles = (np.arange(count)[:, None] + 0.5) * steps / count - 0.5
        self._stretches = _means(middles, places, 2.0), _means(places, middles, 2.0)
        self._usual = Constant(self._expected(torch.from_numpy(members @ background)[:, None].float()).numpy())
        level = self._usual.array[: reach.shape[0], 0]
        context = np.stack([np.log1p(reach.sum(1)) / 2, np.sqrt(level)]).reshape(2 * KIND_COUNT, steps, qubits, 1)
        self._context = Constant(np.moveaxis(context, 0, -1))

    def _expected(self, exposures: Tensor) -> Tensor:
        """The three means, from the columns' exposures [columns, shots]."""
        own = exposures.index_select(0, self._joint.on(exposures.device))
        fired, whole = (torch.expm1(-each) / -2 for each in (self._checks(exposures), own))
        whole = (whole + self._columns(fired.clamp(min=1e-30).log()).exp()).clamp(max=0.5)
        return torch.cat([self._singles(fired), self._joints(whole)])

    def __call__(self, detections: Tensor, background: Tensor | None = None) -> SiteInputs:
        """From float [detectors, shots]. Side information gives each shot a `background` of its own, by column."""
        whole = self._columns(detections).sub_(self._all_but_one.like(detections)).relu_()
        values = torch.cat([self._singles(detections), self._joints(whole), self._checks_in_time(detections)])
        usual = self._usual.like(values) if background is None else self._expected(background)
        values[: len(usual)] -= usual
        values = values.view(SITE_INPUTS, *self._context.array.shape[:2], detections.shape[1])
        return SiteInputs(values, self._context.like(values), *self._patches.pools, *self._stretches)
