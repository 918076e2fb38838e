"""A sensor that keeps the background's priors, but for the shots that raise its alarm."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from pydantic import Field
from torch import Tensor

from qptorch.base.caching import kept_in
from qptorch.base.settings import Settings
from qptorch.base.stages import stage
from qptorch.base.tensors import CPU, merged_shots
from qptorch.circuits.windowing.windows import Window
from qptorch.sensors.fixed import FixedSensor
from qptorch.sensors.interface import AddSideInformation, Estimates, Sensor, SensorTask, View, quiet_strengths


class AdaptiveSettings(Settings):
    false_alarm_rate: float = Field(0.01, gt=0, le=1)
    refine: bool = True
    check: bool = True
    history: int = Field(44, ge=2)
    quiet_hold: int = Field(0, ge=0)
    checkpoint: str = ""


class Part(NamedTuple):
    """The estimates of some of a view's shots."""

    places: Tensor  # among them
    priors: Tensor  # [mechanisms, those shots]
    strengths: Estimates | None


class AlarmedSensor(Sensor):
    """`fit` makes the spans of cycles that the alarm looks at, and their alarms."""

    has_alarm = True

    def __init__(self, task: SensorTask, weights: torch.nn.Module, fit: Any) -> None:
        self.windows, self.settings, self.qubits = task.windows, task.settings, len(task.windows.model.xy_mm)
        self.history, self.quiet_hold = max(task.settings.history, task.window), task.settings.quiet_hold
        self.false_alarm_rate = task.settings.false_alarm_rate / -(-task.cycles // task.stride)  # for each window
        self.background = FixedSensor.background(task)
        self._weights, self.fit = {CPU: weights.requires_grad_(False)}, fit
        self.kinds = self.fit.kinds

    def settings_in_force(self) -> dict[str, Any]:
        return {"check": self.settings.check}

    def _estimate(self, view: View, shots: Tensor, struck: Tensor) -> list[Part]:
        """For the view's `shots`, of which the mask `struck` raised the alarm."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_weights": {CPU: self._weights[CPU]}}

    def weights(self, device: torch.device) -> Any:
        return kept_in(self._weights, device, lambda: copy.deepcopy(self._weights[CPU]).to(device))

    def bytes_per_shot(self, window: Window, backend: str) -> int:
        fitted = self.fit.bytes_per_shot(min(self.history, self.windows.cycles), backend)
        return fitted + 16 * (window.columns.stop - window.columns.start)

    def history_span(self, end: int) -> Any:
        return self.fit.span(max(end - self.history, 0), end)

    def alarm_of(self, span: Any, rate: float | None = None) -> Any:
        """Spans that differ only in their place share one."""
        fit, rate = self.fit, rate or self.false_alarm_rate
        return self.windows.shared(f"alarm {rate}", span.window, lambda: span[1:], lambda *_: fit.alarm(span, rate))

    def alarm(self, detections: Tensor, end: int, add_side_information: AddSideInformation | None) -> Tensor:
        self.span = self.history_span(end)
        with stage("alarm"):
            self.struck = self.alarm_of(self.span)(self.fit.alarm_input(self.span, detections))
        return self.struck

    def priors(self, view: View) -> Tensor:
        shots = torch.arange(len(self.struck), device=CPU) if view.members is None else view.members
        self.parts, background = self._estimate(view, shots, self.struck[shots]), self.background.priors(view)
        if not self.parts:
            return background
        if len(self.parts[0].places) == len(shots):
            return self.parts[0].priors.T
        parts = [(shots.new_tensor([len(shots)]), background.T), *(part[:2] for part in self.parts)]
        return merged_shots(parts, torch.arange(len(shots), device=CPU)).T

    def conclude(self, view: View, llrs: Callable[[], Tensor]) -> Estimates:
        def strengths() -> Tensor:
            cycles = view.window.end - view.window.start
            if self.parts and (own := self.parts[0].strengths) and len(self.parts[0].places) == len(view.syndromes):
                return own()[-cycles:]
            values = quiet_strengths(view.syndromes, cycles, len(self.kinds), self.qubits)
            for part in self.parts:
                if part.strengths:
                    values.index_copy_(3, part.places, part.strengths()[-cycles:])
            return values

        return strengths
