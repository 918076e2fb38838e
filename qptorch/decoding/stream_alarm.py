"""A stream's alarm as of its newest cycle, which waits for no window."""

from typing import cast

import torch
from torch import Tensor

from qptorch.base.caching import cached_property
from qptorch.base.tensors import no_autocast, one_torch_thread
from qptorch.base.transfers import to_device
from qptorch.decoding.engine import Engine
from qptorch.decoding.rolling import RollingRows
from qptorch.sensors.alarms.alarmed_sensor import AlarmedSensor


class AlarmReading:
    """It is tested only if someone looks, so a stream that never does pays nothing."""

    def __init__(self, engine: Engine, recent: Tensor, start: int, end: int) -> None:
        self._engine, self._recent, self._cycles = engine, recent, (start, end)

    def __getstate__(self) -> dict:
        return {"raised": self.raised, "xy_mm": self.xy_mm}

    @cached_property
    def _tested(self) -> tuple:
        sensor, timeline = cast(AlarmedSensor, self._engine.sensor), self._engine.timeline
        shift = timeline.shift(self._cycles[1]).cycles
        span = sensor.fit.span(*(cycle - shift for cycle in self._cycles))
        alarm = sensor.alarm_of(span, sensor.settings.false_alarm_rate / timeline.cycles)
        with one_torch_thread(), torch.no_grad(), no_autocast():
            detections = sensor.fit.alarm_input(span, self._recent)
            return alarm, detections, alarm(detections)

    @cached_property
    def raised(self) -> Tensor:
        return to_device(self._tested[2], self._engine.hardware.device)

    @cached_property
    def xy_mm(self) -> Tensor:
        alarm, detections, raised = self._tested
        places = detections.new_full((len(raised), 2), torch.nan, dtype=torch.float32)
        if raised.any():
            with one_torch_thread(), torch.no_grad(), no_autocast():
                places[raised] = alarm.places(detections[raised], self._engine.timeline.model.xy_mm)
        return to_device(places, self._engine.hardware.device)


class StreamAlarm:
    def __init__(self, engine: Engine, shots: int) -> None:
        self._engine, self._rows = engine, RollingRows(shots)

    def after(self, detections: Tensor, end: int) -> AlarmReading:
        """Takes the detections up to that cycle."""
        start = max(end - cast(AlarmedSensor, self._engine.sensor).settings.history, 0)
        self._rows.append(detections.clone())
        self._rows.forget_before(self._engine.timeline.first_row(start))
        return AlarmReading(self._engine, self._rows.values, start, end)
