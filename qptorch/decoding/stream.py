"""Decoding as the cycles arrive."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qptorch.base.errors import InputError, require_count
from qptorch.base.predictions import as_predictions
from qptorch.base.tensors import as_bits, no_autocast, one_torch_thread
from qptorch.base.transfers import to_device, to_host
from qptorch.circuits.windowing.side_information import SideInformationMap
from qptorch.decoding.side_information import SideInformation
from qptorch.decoding.solver import require_explained
from qptorch.decoding.stream_alarm import AlarmReading, StreamAlarm
from qptorch.decoding.window_loop import Commit, WindowLoop


class _Update(NamedTuple):
    commits: list[Commit]  # empty between two windows; quiet windows of one push share one
    predictions: Tensor  # bool [shots, observables], from all that is committed
    committed_cycles: Tensor  # int64 [shots]
    density: Tensor | None  # float32 [shots, qubits] in the newest cycle decoded; NaN before a shot's first window


class Update(_Update):
    """The alarm is no item, so that the four others still unpack. It is None if the sensor has none."""

    _reading: AlarmReading | None = None

    @property
    def alarm(self) -> Tensor | None:
        """bool [shots]: whether the cycles up to the newest look struck."""
        return self._reading.raised if self._reading else None

    @property
    def alarm_xy_mm(self) -> Tensor | None:
        """float32 [shots, 2]: where; NaN without an alarm."""
        return self._reading.xy_mm if self._reading else None


class Stream:
    """Made by `Decoder.stream`. Its memory is bounded by the window and the sensor's history."""

    def __init__(self, loop: WindowLoop, side_map: SideInformationMap) -> None:
        self._loop, self._timeline, self._side_map = loop, loop.timeline, side_map
        self._alarm = StreamAlarm(loop.engine, loop.shots) if loop.engine.sensor.has_alarm else None

    def __repr__(self) -> str:
        loop = self._loop
        return f"<qptorch stream of {loop.shots} shots, at cycle {loop.seen} of {self._timeline.cycles}>"

    @property
    def finished(self) -> bool:
        return self._loop.seen == self._timeline.cycles

    @property
    def next_detectors(self) -> list[int]:
        """The indices of the detectors of the next cycle."""
        return self.detectors_of_next(1)

    def detectors_of_next(self, cycles: int) -> list[int]:
        """The indices of the detectors of so many cycles, or of all that are left, in the order that `push` takes."""
        detectors = self._timeline.detectors(*self._next(cycles))
        return list(range(detectors.start, detectors.stop)) if isinstance(detectors, slice) else detectors.tolist()

    def measurements_of_next(self, cycles: int) -> list[int]:
        """Likewise, for `measurement_errors`."""
        self._side_map.circuit("measurements_of_next")
        return list(range(*map(self._timeline.first_record, self._next(cycles))))

    def errors_of_next(self, cycles: int) -> list[int]:
        """Likewise, for `error_probabilities`: the errors that first show in those cycles."""
        return self._side_map.errors(*self._next(cycles)).tolist()

    def mechanisms_of_next(self, cycles: int) -> list[int]:
        """Likewise, for `mechanism_probabilities`."""
        return list(range(*map(self._timeline.first_column, self._next(cycles))))

    def push(
        self,
        detections: Any,
        *,
        error_probabilities: Any = None,
        mechanism_probabilities: Any = None,
        measurement_errors: Any = None,
        erased: Any = None,
    ) -> Update:
        """Takes any number of whole cycles, [shots, their detectors]. The last cycle commits everything.

        The update has the `commits`, `predictions`, `committed_cycles` and `density`. Its `alarm`, bool [shots], and
        `alarm_xy_mm`, [shots, 2], are as of the newest cycle.

        The keywords are as in `Decoder.decode_batch`, for these cycles alone or for the whole run.
        """
        loop = self._loop
        bits = as_bits(detections, None, f"the detections of cycle {self._next_cycle()}")
        cycles = self._cycles_in(bits.shape[1])
        if len(bits) != loop.shots:
            raise InputError(f"the stream has {loop.shots} shots, but {len(bits)} were pushed")
        with one_torch_thread(), torch.no_grad(), no_autocast():
            if side_info := SideInformation(error_probabilities, mechanism_probabilities, measurement_errors, erased):
                side_info = side_info.checked(self._side_map, len(bits), range(loop.seen, loop.seen + cycles))
                loop.take_side_information(self._side_map, side_info.loaded(0), cycles)
            commits = loop.advance(bits := to_host(bits)[0], cycles)
        if commits and loop.engine.solver.solver.explains_every_shot:
            require_explained(loop.explained, 0)
        place = functools.partial(to_device, device=loop.engine.hardware.device)
        update = Update(
            [_placed(commit, place) for commit in commits],
            as_predictions(place(loop.predictions.clone())),
            place(torch.from_numpy(np.resize(loop.frontiers, loop.shots))),
            None if loop.latest_density is None else place(loop.latest_density.clone()),
        )
        update._reading = self._alarm.after(bits, loop.seen) if self._alarm else None
        return update

    def _next(self, cycles: int) -> tuple[int, int]:
        start = self._next_cycle()
        return start, min(start + require_count("cycles", cycles), self._timeline.cycles)

    def _next_cycle(self) -> int:
        if self.finished:
            raise InputError(f"the stream has had all {self._loop.seen} cycles of its circuit; start another")
        return self._loop.seen

    def _cycles_in(self, detectors: int) -> int:
        timeline, start = self._timeline, self._loop.seen
        first = timeline.first_row(start)
        end = (
            start + 1
            if timeline.first_row(start + 1) == first + detectors
            else timeline.cycles_within(first + detectors)
        )
        if end > start and timeline.first_row(end) == first + detectors:
            return end - start
        fits = [each for each in (end, end + 1) if start < each <= timeline.cycles]
        shapes = " or ".join(f"[shots, {timeline.first_row(each) - first}] for {each - start}" for each in fits)
        raise InputError(
            f"the detections of cycle {start} and on must be whole cycles, such as {shapes}, not [shots, {detectors}]"
        )


def _placed(commit: Commit, place: Callable[[Tensor], Tensor]) -> Commit:
    density = None if commit.density is None else place(commit.density)
    placed = Commit(place(commit.shots.clone()), commit.cycles, commit.mechanisms, place(commit.corrections), density)
    if commit.noise:
        placed.noise = {kind: place(values) for kind, values in commit.noise.items()}
    return placed
