"""The sensors of `learned`: one for a network that knows bursts, and one for a network that knows a recorded chip."""

import functools
import os
from collections.abc import Callable
from typing import Any

import pydantic
import torch
from pydantic import Field
from torch import Tensor

from qptorch.base import native
from qptorch.base.settings import Settings
from qptorch.base.stages import stage
from qptorch.circuits.model.fault_model import faults_of
from qptorch.circuits.windowing.windows import Window
from qptorch.physics.kinds import SENSED_KINDS
from qptorch.sensors.adaptive.choice import adaptive_sensor
from qptorch.sensors.adaptive.model_selection import KindScores
from qptorch.sensors.adaptive.network_fit import NetworkFit, by_sensed_kind
from qptorch.sensors.adaptive.sensor import LONGEST_FIT, AdaptiveSensor
from qptorch.sensors.adaptive.site_model import BLOCK_CYCLES, as_plain, is_mixed
from qptorch.sensors.alarms.alarmed_sensor import AdaptiveSettings, Part
from qptorch.sensors.fixed import FixedSensor
from qptorch.sensors.interface import Estimates, Sensor, SensorTask, View
from qptorch.sensors.learned.checkpoint import Checkpoint
from qptorch.sensors.learned.predictor import LEAD_CYCLES, Prediction, Predictor, latest
from qptorch.sensors.learned.spans import NetworkSpan

_MIXED_SHARE = 1.5  # of the faults of relaxation, past which those of the other kinds call for model selection


class LearnedSettings(Settings):
    checkpoint: str = ""
    false_alarm_rate: float = Field(0.01, gt=0, le=1)
    history: int = Field(44, ge=2)
    check: bool = True

    @pydantic.field_validator("checkpoint", mode="before")
    @classmethod
    def _take_a_path(cls, value: Any) -> Any:
        return os.fspath(value) if isinstance(value, os.PathLike) else value


def learned_sensor(task: SensorTask) -> Sensor:
    checkpoint, settings = Checkpoint.load(task.settings.checkpoint), task.settings
    alarmed = task._replace(settings=AdaptiveSettings(**settings.model_dump(exclude={"checkpoint"})))
    if not checkpoint.networks:
        is_sensed = faults_of(task.windows.model).can_be_struck
        return adaptive_sensor(alarmed) if is_sensed else FixedSensor.background(task)
    predictor = Predictor(task.windows, checkpoint)
    return ChipSensor(task, predictor) if checkpoint.experiments else BurstSensor(alarmed, predictor)


class BurstSensor(AdaptiveSensor):
    """The adaptive sensor, with a learned network in place of its first round."""

    def __init__(self, task: SensorTask, predictor: Predictor) -> None:
        super().__init__(task, torch.nn.Module())
        self.history, self._predictor = max(self.history, task.window + LEAD_CYCLES), predictor

    def _make_fit(self) -> NetworkFit:
        return NetworkFit(self.windows, "model selection" if self.settings.check and native.kernels() else None)

    def bytes_per_shot(self, window: Window, backend: str) -> int:
        return self._predictor.bytes_per_shot(window, backend)

    def _fit_struck(self, view: View, members: Tensor, places: Tensor) -> list[Part]:
        shots, (read, span) = members[places], self._predictor.span_for(view.window)
        prediction = self._predictor(view, view.detections[shots])
        strengths = functools.partial(self._predictor.strengths, view.window, prediction)
        is_checked = self.fit.refiner and read.end - read.start <= LONGEST_FIT
        if not is_checked or not len(mixed := _mixed_shots(span, prediction)):
            return [Part(places, prediction.priors, strengths)]

        fitted = self.fit.span(read.start, read.end)
        with stage("check"):
            inputs = self._seen(view, fitted, shots[mixed]), _as_first_round(span, prediction.rates[..., mixed])
            rates, _ = fitted.model.model_selection(*inputs, KindScores.blank(len(mixed)).leads, view.hardware.threads)
        prediction.priors[:, mixed] = self.fit.priors(fitted, rates, view.window)
        fit, cycles = self.fit, view.window.end - view.window.start

        def checked_strengths() -> Tensor:
            return strengths().index_copy_(3, mixed, fit.strengths(fitted, rates)[-cycles:])

        return [Part(places, prediction.priors, checked_strengths)]


def _mixed_shots(span: NetworkSpan, prediction: Prediction) -> Tensor:
    counts = span.fault_counts(prediction.rates.flatten(0, 2))[:, : prediction.priors.shape[1]]
    return is_mixed(counts, _MIXED_SHARE).nonzero()[:, 0]


def _as_first_round(span: NetworkSpan, rates: Tensor) -> Tensor:
    """From [candidate kinds, steps, qubits, shots] to [qubits, blocks, sensed kinds, shots]."""
    steps = torch.arange(0, span.cycles, BLOCK_CYCLES, device=rates.device) // span.shape.step_cycles
    return as_plain(torch.stack([each[steps].transpose(0, 1) for each in by_sensed_kind(rates)], 2))


class ChipSensor(Sensor):
    """Every shot goes through the networks."""

    def __init__(self, task: SensorTask, predictor: Predictor) -> None:
        self.history, self._predictor = task.window + LEAD_CYCLES, predictor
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
