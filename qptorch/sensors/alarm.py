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
from qptorch.base.sparse import SparseOperator
from qptorch.base.statistics import count_with_surprise
from qptorch.base.tensors import CPU, Constant, pad_shots
from qptorch.sensors.atoms import Atoms, Blobs

_WIDTHS = (0.2, 0.9, 1.8, 3.6, np.inf)  # the first is one qubit
_DECAYS_US, _ONSET_CYCLES = (5.0, 20.0, 80.0), 3


class Alarm:
    """`response` maps float detections [detectors, shots] to sites, where it has this quiet mean and variance.

    An atom's response is treated as a Poisson count with the quiet mean and a bound on the quiet variance.
    Its threshold is where the Chernoff bound, summed over all atoms, equals the false-alarm rate.
    """

    def __init__(
        self,
        atoms: Atoms,
        response: Callable[[Tensor], Tensor],
        quiet_mean: np.ndarray,
        quiet_variance: np.ndarray,
        false_alarm_rate: float,
    ) -> None:
        self.atoms, self.response = atoms, response
        mean = atoms.quiet_overlaps(quiet_mean).clip(min=1e-12)
        variance = atoms.quiet_overlaps(quiet_variance, power=2).clip(min=1e-24)
        expected = np.maximum(mean**2 / variance, 1e-6)
        surprise = math.log(mean.size / false_alarm_rate)
        self.thresholds = Constant(mean * count_with_surprise(expected, surprise) / expected)

    def __call__(self, detections: Tensor) -> Tensor:
        """bool [shots], from bool [shots, detectors]."""
        overlaps = self.atoms.overlaps(self.response(pad_shots(detections.T).contiguous().float()))
        return overlaps.sub_(self.thresholds.like(overlaps)).flatten(0, 2).amax(0)[: len(detections)] > 0


class DetectorAlarm(Alarm):
    """For any kind of noise: it counts the detections that qubits can cause. On the CPU, its cost follows their number.

    `background` is the mechanisms' exposure, and `reach` is theirs to the sites, [mechanisms, cycles x qubits].
    Each detector is counted at one site, the one that reaches it most, which keeps the variance's bound tight.
    """

    def __init__(
        self,
        checks: Any,
        background: np.ndarray,
        reach: Any,
        t_us: np.ndarray,
        xy_mm: np.ndarray,
        false_alarm_rate: float,
    ) -> None:
        qubits, by_site = len(xy_mm), scipy.sparse.coo_array(checks @ reach)
        homes = np.asarray(by_site.tocsr().argmax(axis=1)).ravel() if by_site.nnz else np.zeros(checks.shape[0], int)
        places = homes[by_site.row] % qubits, by_site.col % qubits
        seen_from = scipy.sparse.csr_array((by_site.data, places), (qubits, qubits))
        seen_from /= max(seen_from.data.max(initial=0), 1e-30)
        exposure = checks @ background
        chances, weights = -np.expm1(-exposure) / 2, np.exp(-exposure) * (by_site.sum(1) > 0)
        shared = (checks @ (background * checks.sum(0)) / exposure.clip(min=1e-30)).clip(min=1)  # detections to a fault
        counts = scipy.sparse.csr_array((weights, (homes, np.arange(len(homes)))), (reach.shape[1], len(homes)))
        atoms = Atoms(Blobs(xy_mm, _WIDTHS, seen_from), t_us, _DECAYS_US, _ONSET_CYCLES)
        moments = counts @ chances, counts @ (weights * chances * shared)
        super().__init__(atoms, SparseOperator(counts), *moments, false_alarm_rate)
        self._homes, self._weights, self._t_us = homes.astype(np.int32), weights.astype(np.float32), t_us

    def __call__(self, detections: Tensor) -> Tensor:
        if detections.device != CPU or not self.compiled:
            return super().__call__(detections)
        raised = np.empty(len(detections), bool)
        self.compiled.test(ShotBits(detections, len(self._homes)).on_host(), raised)
        return torch.from_numpy(raised)

    @functools.cached_property
    def compiled(self) -> Any:
        kernels, atoms, t_us = native.kernels(), self.atoms, self._t_us
        fades = np.exp(-np.diff(t_us, append=t_us[-1]) / np.array(_DECAYS_US)[:, None]).astype(np.float32)
        in_time = len(t_us), _ONSET_CYCLES, fades.ravel(), atoms.ends.astype(np.int32).ravel()
        thresholds = self.thresholds.array.astype(np.float32).ravel()
        return kernels and kernels.Alarm(self._homes, self._weights, atoms.blobs.heights.compiled, *in_time, thresholds)
