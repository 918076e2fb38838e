"""The settings of `learned`, and its sensor for a recorded chip."""

import functools
import os
from collections.abc import Callable
from typing import Any

import pydantic
import torch
from pydantic import Field
from torch import Tensor

from qptorch.base.settings import Settings
from qptorch.circuits.model.fault_model import faults_of
from qptorch.circuits.windowing.windows import Window
from qptorch.physics.kinds import SENSED_KINDS
from qptorch.sensors.interface import Estimates, Sensor, SensorTask, View
from qptorch.sensors.learned.predictor import LEAD_CYCLES, Predictor, latest


class LearnedSettings(Settings):
    checkpoint: str = ""
    false_alarm_rate: float = Field(0.01, gt=0, le=1)
    history: int = Field(44, ge=2)
    check: bool = True

    @pydantic.field_validator("checkpoint", mode="before")
    @classmethod
    def _take_a_path(cls, value: Any) -> Any:
        return os.fspath(value) if isinstance(value, os.PathLike) else value


class ChipSensor(Sensor):
    """Every shot goes through the networks."""

    def __init__(self, task: SensorTask) -> None:
        self.history, self._predictor = task.window + LEAD_CYCLES, Predictor(task.windows, task.weights)
        self.kinds = SENSED_KINDS if faults_of(task.windows.model).can_be_struck else ()

    def bytes_per_shot(self, window: Window, backend: str) -> int:
        return self._predictor.bytes_per_shot(window, backend)

    def start(self, shots: int, device: torch.device) -> None:
        self._parities: Tensor | None = None
        self._first_cycle = 0  # of those, in the run

    def priors(self, view: View) -> Tensor:
        (read, span), carried = self._predictor.span_for(view.window), None
        if read.start and self._parities is not None:
            # The span's own first cycle has no detections, so the parities of its two series change places.
            before = read.start + view.shift - 1 - self._first_cycle
            carried = self._parities[before - 1 : before + 1].flip(0)
        if view.commit_end < view.windows.cycles:
            self._parities = span.parities(latest(view.detections, read).T, carried)
            self._first_cycle = read.site_start + view.shift - 2
        self._prediction = self._predictor(view, view.detections, carried)
        return self._prediction.priors.T

    def conclude(self, view: View, llrs: Callable[[], Tensor]) -> Estimates | None:
        return functools.partial(self._predictor.strengths, view.window, self._prediction) if self.kinds else None
