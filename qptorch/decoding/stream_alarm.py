"""A stream's alarm as of its newest cycle, which waits for no window."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from qptorch.base.caching import cached_property
from qptorch.base.tensors import no_autocast, one_torch_thread
from qptorch.base.transfers import to_device
from qptorch.circuits.shots.drawing import event_means
from qptorch.circuits.windowing.windows import Window, Windows
from qptorch.decoding.engine import Engine
from qptorch.decoding.rolling import RollingRows
from qptorch.sensors.alarms.newest_cycles import SIMULATED_SHOTS, NewestCycles


class StreamAlarm:
    def __init__(self, engine: Engine, shots: int) -> None:
        self.timeline, self.device, self._rows = engine.timeline, engine.hardware.device, RollingRows(shots)
        self._sensor: Any = engine.sensor

    def after(self, detections: Tensor, end: int) -> "AlarmReading":
        """Takes the detections up to that cycle."""
        self._rows.append(detections.clone())
        self._rows.forget_before(self.timeline.first_row(max(end - self._sensor.settings.history, 0)))
        return AlarmReading(self, self._rows.values, end - self.timeline.shift(end).cycles)

    def counts_of(self, detections: Tensor, end: int) -> tuple[NewestCycles, Tensor]:
        """With their input, for the history up to that cycle of the template."""
        span = self._span(end)
        counts = self.timeline.windows.shared(
            "newest", span.window, lambda: (self._sensor.alarm_of(span),), NewestCycles
        )
        return counts, self._sensor.fit.alarm_input(span, detections)

    def _span(self, end: int) -> Any:
        return self._sensor.fit.span(max(end - self._sensor.settings.history, 0), end)

    @property
    def threshold(self) -> float:
        windows, rate = self.timeline.windows, self._sensor.settings.false_alarm_rate / self.timeline.cycles
        window = self._span(windows.cycles).window

        def simulated() -> float:
            counts, quiet = self.counts_of(_quiet_shots(windows, window), windows.cycles)
            return counts.threshold(quiet, rate)

        return windows.shared(f"threshold {rate}", window, tuple, simulated)


def _quiet_shots(windows: Windows, window: Window) -> Tensor:
    """bool [shots, the window's detectors], always the same."""
    priors, rng = windows.model.priors(parity=True).numpy()[window.columns], np.random.default_rng(0)
    events = np.arange(len(priors)).repeat(rng.poisson(SIMULATED_SHOTS * event_means(priors)))
    places = events, rng.integers(SIMULATED_SHOTS, size=len(events))
    faults = scipy.sparse.csc_array((np.ones(len(events), np.int8), places), (len(priors), SIMULATED_SHOTS))
    checks = windows.checks(window)
    return torch.from_numpy(((checks @ faults).toarray().T + checks @ (priors > 0.5).astype(np.int8)) % 2 == 1)


class AlarmReading:
    """It is tested only if someone looks, so a stream that never does pays only to keep its history."""

    def __init__(self, alarm: StreamAlarm, recent: Tensor, end: int) -> None:
        self._alarm, self._recent, self._end = alarm, recent, end

    def __getstate__(self) -> dict:
        return {"raised": self.raised, "xy_mm": self.xy_mm}

    @cached_property
    def _tested(self) -> tuple[NewestCycles, Tensor, Tensor]:
        with one_torch_thread(), torch.no_grad(), no_autocast():
            counts, detections = self._alarm.counts_of(self._recent, self._end)
            return counts, detections, counts.surprise(detections) > self._alarm.threshold

    @cached_property
    def raised(self) -> Tensor:
        return to_device(self._tested[2], self._alarm.device)

    @cached_property
    def xy_mm(self) -> Tensor:
        counts, detections, raised = self._tested
        places = detections.new_full((len(raised), 2), torch.nan, dtype=torch.float32)
        if raised.any():
            with one_torch_thread(), torch.no_grad(), no_autocast():
                places[raised] = counts.places(detections[raised], self._alarm.timeline.model.xy_mm)
        return to_device(places, self._alarm.device)
