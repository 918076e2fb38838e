"""Which sets of faults a decoder fails on, within a budget."""

import math
import time
from collections.abc import Callable

import numpy as np
import scipy.sparse

from qptorch.circuits.shots.drawing import event_means
from qptorch.rare.fault_sets import FaultSets, spans

Predict = Callable[[np.ndarray], np.ndarray]  # from packed detections to packed flips
_BATCH_BYTES, _BATCH_SECONDS, _LEAST_BATCH = 1 << 24, 0.5, 64


class BudgetSpent(Exception):
    """Its text names the budget."""


class FailureOracle:
    """`effects` is [detectors + observables, mechanisms]. A mechanism that is likelier than not is present in every
    shot, and its event is its absence.
    """

    def __init__(
        self,
        effects: scipy.sparse.csc_array,
        detectors: int,
        priors: np.ndarray,
        predict: Predict,
        max_decodes: int | None = None,
        max_seconds: float | None = None,
        progress: Callable[[int], None] | None = None,
    ) -> None:
        self.effects, self.detectors, self.priors = effects, detectors, priors
        self.means = event_means(priors)
        self.decodes, self._predict, self._progress = 0, predict, progress
        self._max_decodes, self._max_seconds = max_decodes or math.inf, max_seconds or math.inf
        self._started, self._slowest = time.monotonic(), 0.0

        self._detector_bytes = -(-detectors // 8)
        places = np.arange(effects.shape[0])
        places[detectors:] += -detectors % 8  # the observables start a byte of their own
        self._bytes, self._bits = places[effects.indices] // 8, (1 << places[effects.indices] % 8).astype(np.uint8)
        self._blank = np.zeros(self._detector_bytes + -(-(effects.shape[0] - detectors) // 8), np.uint8)
        self._blank = self._packed(FaultSets.listed([np.flatnonzero(priors > 0.5)]))[0]

    @property
    def share_spent(self) -> float:
        return max(self.decodes / self._max_decodes, (time.monotonic() - self._started) / self._max_seconds)

    @property
    def decodes_left(self) -> float:
        return self._max_decodes - self.decodes

    def require_time(self) -> None:
        if time.monotonic() - self._started > self._max_seconds:
            raise BudgetSpent(f"the budget of {self._max_seconds:g} seconds")

    def fails(self, sets: FaultSets, asked: np.ndarray | None = None) -> np.ndarray:
        """bool [sets]. Those that are not `asked` about are not decoded, and count as failing."""
        failed = np.ones(sets.size, bool)
        chosen = np.arange(sets.size) if asked is None else np.flatnonzero(asked)
        if len(chosen) > self.decodes_left:
            raise BudgetSpent(f"the budget of {self._max_decodes:,} decodes")
        each_second = self._slowest  # these sets may be far slower than the last
        while len(chosen):
            part, chosen = np.split(chosen, [self._batch(each_second)])
            self.require_time()
            started = time.monotonic()
            detections, actual = np.split(self._packed(sets.take(part)), [self._detector_bytes], axis=1)
            failed[part] = (self._predict(np.ascontiguousarray(detections)) != actual).any(1)
            each_second = max(len(part), _LEAST_BATCH) / max(time.monotonic() - started, 1e-6)
            self._slowest = min(self._slowest or each_second, each_second)
            self.decodes += len(part)
            if self._progress:
                self._progress(self.decodes)
        return failed

    def _batch(self, each_second: float) -> int:
        """Short, so that a budget of time is kept, and Ctrl-C is heard between the calls of a peer."""
        return min(max(int(_BATCH_SECONDS * each_second), _LEAST_BATCH), max(_BATCH_BYTES // len(self._blank), 1))

    def _packed(self, sets: FaultSets) -> np.ndarray:
        starts, packed = self.effects.indptr, np.tile(self._blank, sets.size)
        entries, events = spans(starts[sets.mechanisms], starts[sets.mechanisms + 1] - starts[sets.mechanisms])
        np.bitwise_xor.at(packed, (sets.owners * len(self._blank))[events] + self._bytes[entries], self._bits[entries])
        return packed.reshape(sets.size, -1)
