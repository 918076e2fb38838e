"""Whether a shot was struck: a matched filter for every atom, at the cost of one pass over the detections."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from qptorch.base import native
from qptorch.base.bits import ShotBits
from qptorch.base.caching import cached_property
from qptorch.base.sparse import SparseOperator
from qptorch.base.statistics import count_with_surprise
from qptorch.base.tensors import Constant, pad_shots
from qptorch.sensors.alarms.atoms import Atoms, Blobs

_WIDTHS = (0.2, 0.9, 1.8, 3.6, np.inf)  # the first is one qubit
_DEPHASING_WIDTHS = (1.8, 3.6)  # it may fire one sector alone, and the other then only adds noise to a count
_MANY_DETECTIONS = 5
_DECAYS_US, _ONSET_CYCLES = (5.0, 20.0, 80.0), 3


class Alarm:
    """`response` maps float detections [detectors, shots] to sites, where it has this quiet mean and variance.

    An atom's response is treated as a Poisson count with the quiet mean and a bound on the quiet variance.
    Its threshold is where the Chernoff bound equals its part of the false-alarm rate, which `surprises` gives.
    """

    def __init__(
        self,
        atoms: Atoms,
        response: Callable[[Tensor], Tensor],
        quiet_mean: np.ndarray,
        quiet_variance: np.ndarray,
        surprises: Callable[[np.ndarray], np.ndarray | float],
    ) -> None:
        self.atoms, self.response = atoms, response
        mean = atoms.quiet_overlaps(quiet_mean).clip(min=1e-12)
        variance = atoms.quiet_overlaps(quiet_variance, power=2).clip(min=1e-24)
        self.quiet_mean, self.quiet_variance = quiet_mean, quiet_variance
        expected = np.maximum(mean**2 / variance, 1e-6)
        self.thresholds = Constant(mean * count_with_surprise(expected, surprises(expected)) / expected)

    def __call__(self, detections: Tensor) -> Tensor:
        """bool [shots], from bool [shots, detectors]."""
        overlaps = self.atoms.overlaps(self.response(pad_shots(detections.T).contiguous().float()))
        return overlaps.sub_(self.thresholds.like(overlaps)).flatten(0, 2).amax(0)[: len(detections)] > 0


def _surprises(atoms: Atoms, false_alarm_rate: float, expected: np.ndarray) -> np.ndarray:
    """A wide blob's part of the rate is larger, as there are few of them.

    For a count of many detections, Chernoff's bound exceeds the tail by a known factor, which is taken out.
    """
    widths = atoms.blobs.width_index.array
    counts = np.bincount(widths)
    blobs = np.minimum(len(counts) * counts[widths, None], len(widths))
    surprises = np.log(math.prod(atoms.shape[:2]) * blobs / false_alarm_rate)
    return surprises - np.log1p(4 * math.pi * surprises) / 2 * expected / (expected + _MANY_DETECTIONS)


def _seen_from(by_site: scipy.sparse.coo_array, homes: np.ndarray, qubits: int) -> scipy.sparse.csr_array:
    """[qubits, qubits]: how much the detectors at home on each respond to noise on each."""
    places = homes[by_site.row] % qubits, by_site.col % qubits
    responses = scipy.sparse.csr_array((by_site.data, places), (qubits, qubits))
    return responses / max(responses.data.max(initial=0), 1e-30)


class DetectorAlarm(Alarm):
    """For any kind of noise: it counts the detections that qubits can cause. In C++, its cost follows their number.

    `background` is the mechanisms' exposure, and `reach` is theirs to the sites, [mechanisms, cycles x qubits].
    Each detector is counted at one site, the one that reaches it most, which keeps the variance's bound tight.
    """

    def __init__(
        self,
        checks: Any,
        background: np.ndarray,
        sensitivity: Any,
        dephasing_sensitivity: Any,
        t_us: np.ndarray,
        xy_mm: np.ndarray,
        false_alarm_rate: float,
    ) -> None:
        qubits, by_site = len(xy_mm), scipy.sparse.coo_array(checks @ sensitivity)
        homes = np.asarray(by_site.tocsr().argmax(axis=1)).ravel() if by_site.nnz else np.zeros(checks.shape[0], int)
        exposure = checks @ background
        probabilities, weights = -np.expm1(-exposure) / 2, np.exp(-exposure) * (by_site.sum(1) > 0)
        shared = (checks @ (background * checks.sum(0)) / exposure.clip(min=1e-30)).clip(min=1)  # detections to a fault
        counts = scipy.sparse.csr_array((weights, (homes, np.arange(len(homes)))), (sensitivity.shape[1], len(homes)))
        one_sided = _seen_from(scipy.sparse.coo_array(checks @ dephasing_sensitivity), homes, qubits)
        views = [_seen_from(by_site, homes, qubits)] * len(_WIDTHS) + [one_sided] * len(_DEPHASING_WIDTHS)
        atoms = Atoms(Blobs(xy_mm, _WIDTHS + _DEPHASING_WIDTHS, views), t_us, _DECAYS_US, _ONSET_CYCLES)
        moments = counts @ probabilities, counts @ (weights * probabilities * shared)
        super().__init__(
            atoms, SparseOperator(counts), *moments, functools.partial(_surprises, atoms, false_alarm_rate)
        )
        self._homes, self._weights, self._t_us = homes.astype(np.int32), weights.astype(np.float32), t_us

    def __call__(self, detections: Tensor) -> Tensor:
        if not self.compiled:
            return super().__call__(detections)
        raised = np.empty(len(detections), bool)
        self.compiled.test(ShotBits(detections, len(self._homes)).on_host(), raised)
        return torch.from_numpy(raised)

    @cached_property
    def compiled(self) -> Any:
        kernels, atoms, t_us = native.kernels(), self.atoms, self._t_us
        fades = np.exp(-np.diff(t_us, append=t_us[-1]) / np.array(_DECAYS_US)[:, None]).astype(np.float32)
        in_time = len(t_us), _ONSET_CYCLES, fades.ravel(), atoms.ends.astype(np.int32).ravel()
        thresholds = self.thresholds.array.astype(np.float32).ravel()
        return kernels and kernels.Alarm(self._homes, self._weights, atoms.blobs.heights.compiled, *in_time, thresholds)
