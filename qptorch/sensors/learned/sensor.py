"""The sensors of `learned`: one for a network that knows bursts, and one for a network that knows a recorded chip."""

import copy
import os
from collections.abc import Callable
from typing import Any

import pydantic
import torch
from pydantic import Field
from torch import Tensor

from qptorch.base.settings import Settings
from qptorch.base.stages import stage
from qptorch.base.tensors import CPU, SHOT_MULTIPLE, pad_shots
from qptorch.base.transfers import to_device, to_host
from qptorch.circuits.model.fault_model import faults_of
from qptorch.circuits.windowing.windows import Window, Windows
from qptorch.physics.kinds import SENSED_KINDS
from qptorch.sensors.adaptive.choice import adaptive_sensor
from qptorch.sensors.adaptive.network_fit import NetworkFit, strengths_of
from qptorch.sensors.adaptive.sensor import AdaptiveSensor
from qptorch.sensors.alarms.alarmed_sensor import AdaptiveSettings, Part
from qptorch.sensors.fixed import FixedSensor
from qptorch.sensors.interface import Estimates, Sensor, SensorTask, View
from qptorch.sensors.learned.checkpoint import Checkpoint
from qptorch.sensors.learned.network import KIND_COUNT, Outputs, SyndromeNetwork
from qptorch.sensors.learned.spans import NetworkSpan, Spans

LEAD_CYCLES = 12  # before a window, that the network reads too


class LearnedSettings(Settings):
    checkpoint: str = ""
    false_alarm_rate: float = Field(0.01, gt=0, le=1)
    history: int = Field(44, ge=2)

    @pydantic.field_validator("checkpoint", mode="before")
    @classmethod
    def _take_a_path(cls, value: Any) -> Any:
        return os.fspath(value) if isinstance(value, os.PathLike) else value


def learned_sensor(task: SensorTask) -> Sensor:
    checkpoint, settings = Checkpoint.load(task.settings.checkpoint), task.settings
    alarmed = task._replace(
        settings=AdaptiveSettings(false_alarm_rate=settings.false_alarm_rate, history=settings.history)
    )
    if not checkpoint.networks:
        is_sensed = faults_of(task.windows.model).can_be_struck
        return adaptive_sensor(alarmed) if is_sensed else FixedSensor.background(task)
    predictor = _Predictor(task.windows, checkpoint)
    return ChipSensor(task, predictor) if checkpoint.experiments else BurstSensor(alarmed, predictor)


class _Predictor:
    """The networks on one run."""

    def __init__(self, windows: Windows, checkpoint: Checkpoint) -> None:
        self._networks: dict[torch.device, list[SyndromeNetwork]] = {CPU: checkpoint.networks}
        self._windows, self._spans = windows, Spans(windows, checkpoint.networks[0].shape, checkpoint.layout)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_networks": {CPU: self._networks[CPU]}}

    def span_for(self, window: Window) -> tuple[Window, NetworkSpan]:
        read = self._windows.window(max(window.start - LEAD_CYCLES, 0), window.end)
        return read, self._spans.span(read)

    def bytes_per_shot(self, window: Window, backend: str) -> int:
        """On the CPU, the states of the network's layers are those of a few shots only."""
        shape, span = self._spans.shape, self.span_for(window)[1]
        outputs = span.steps * span.qubits * KIND_COUNT + span.cycles * shape.mechanism_types
        states = 8 * span.steps * (span.qubits * shape.qubit_width + shape.chip_width)
        return 8 * outputs + 8 * len(span.background) + 4 * states * (backend != "native")

    def __call__(self, view: View, detections: Tensor, carried: Tensor | None = None) -> tuple[Tensor, Estimates]:
        """Priors [the window's mechanisms, shots] on the host, from [shots, detectors up to the window's end]."""
        device, (read, span) = view.hardware.device, self.span_for(view.window)
        if device not in self._networks:
            self._networks.setdefault(device, [copy.deepcopy(each).to(device) for each in self._networks[CPU]])
        with stage("sensor"):
            own = pad_shots(to_device(_latest(detections, read), device).T)
            size = SHOT_MULTIPLE if device == CPU else own.shape[1]  # so few stay in the cache, and round alike
            starts = [None] * own.shape[1] if carried is None else pad_shots(to_device(carried, device)).split(size, 2)
            parts = [
                span.outputs(self._networks[device], *each) for each in zip(own.split(size, 1), starts, strict=False)
            ]
            outputs = Outputs._make(
                x[0] if len(x) == 1 or x[0] is None else torch.cat(x, -1) for x in zip(*parts, strict=True)
            )
            priors = span.priors(outputs, view.window.columns.start - read.columns.start)
            priors, rates = to_host(priors, outputs.rates)

        def strengths() -> Tensor:
            by_step = strengths_of(rates, faults_of(self._windows.model).density_for_a_rate)[..., : len(detections)]
            return by_step.repeat_interleave(span.shape.step_cycles, 0)[
                view.window.start - read.site_start : span.cycles
            ]

        return priors[:, : len(detections)], strengths


def _latest(detections: Tensor, window: Window) -> Tensor:
    return detections[:, detections.shape[1] - (window.rows.stop - window.rows.start) :]


class BurstSensor(AdaptiveSensor):
    """It has the adaptive sensor's alarm, so a quiet shot is decoded as by `static`."""

    def __init__(self, task: SensorTask, predictor: _Predictor) -> None:
        super().__init__(task, torch.nn.Module())
        self.history, self._predictor = max(self.history, task.window + LEAD_CYCLES), predictor

    def _make_fit(self) -> NetworkFit:
        return NetworkFit(self.windows)

    def settings_in_force(self) -> dict[str, Any]:
        return {}

    def bytes_per_shot(self, window: Window, backend: str) -> int:
        return self._predictor.bytes_per_shot(window, backend)

    def _fit_struck(self, view: View, members: Tensor, places: Tensor) -> list[Part]:
        return [Part(places, *self._predictor(view, view.detections[members[places]]))]


class ChipSensor(Sensor):
    """Every shot goes through the networks."""

    def __init__(self, task: SensorTask, predictor: _Predictor) -> None:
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
            self._parities = span.parities(_latest(view.detections, read).T, carried)
            self._first_cycle = read.site_start + view.shift - 2
        priors, self._strengths = self._predictor(view, view.detections, carried)
        return priors.T

    def conclude(self, view: View, llrs: Callable[[], Tensor]) -> Estimates | None:
        return self._strengths if self.kinds else None
