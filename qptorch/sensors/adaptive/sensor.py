"""The adaptive sensor: an alarm, and then a fit for the shots that raised it."""

import copy
import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import pydantic
import torch
from pydantic import Field
from torch import Tensor

from qptorch.base import limits, native
from qptorch.base.settings import Settings
from qptorch.base.tensors import CPU
from qptorch.circuits.windowing.windows import Window, Windows
from qptorch.files.checkpoints import read_checkpoint
from qptorch.sensors.adaptive.network import BurstNetwork, Carry
from qptorch.sensors.adaptive.network_fit import NetworkFit
from qptorch.sensors.adaptive.sorting import sorted_batches
from qptorch.sensors.adaptive.tracker import LONGEST_WHOLE_FIT, AdaptiveTracker
from qptorch.sensors.fixed import FixedSensor
from qptorch.sensors.interface import Sensor, Tracker
from qptorch.sensors.version_1.atom_fit import AtomFit
from qptorch.sensors.version_1.burst_prior import BurstPrior

VERSION_1_WEIGHTS = "version-1"  # as a checkpoint, names those that ship for the earlier fit
# Cycles that a fit covers before its window. The oldest cycles are the ones committed, and with no lead a readout burst
# took a third more failures.
_LEAD = 12
_LEAST_FORESIGHT = 10  # cycles past a commit that a fit must have seen, to serve a second window


class AdaptiveSettings(Settings):
    false_alarm_rate: float = Field(0.01, gt=0, le=1)
    refine: bool = True
    check: bool = True
    history: int = Field(44, ge=2)
    quiet_hold: int = Field(0, ge=0)
    checkpoint: str = ""

    @pydantic.model_validator(mode="before")
    @classmethod
    def _default_check(cls, values: Any) -> Any:
        """A user's weights keep their own later rounds, unless the check is asked for."""
        return {"check": not values.get("checkpoint"), **values} if isinstance(values, dict) else values

    def is_checked(self, weights: BurstNetwork | BurstPrior) -> bool:
        """The check takes the place of the network's later rounds, so it needs both."""
        return self.check and self.refine and isinstance(weights, BurstNetwork)


def sensor_weights(checkpoint: str) -> BurstNetwork | BurstPrior:
    if checkpoint == VERSION_1_WEIGHTS:
        return BurstPrior.load()
    return (BurstPrior if checkpoint and "prior" in read_checkpoint(checkpoint) else BurstNetwork).load(checkpoint)


class AdaptiveSensor:
    def __init__(self, windows: Windows, settings: AdaptiveSettings, window: int, stride: int, looks: int) -> None:
        """`looks` is how many windows a run has; they share the false-alarm rate."""
        self.windows, self.settings, self.qubits = windows, settings, len(windows.model.xy_mm)
        limits.require_within("the number of qubits to sense", self.qubits, limits.SENSED_QUBITS, "use `static`")
        self.history, self.quiet_hold = max(settings.history, window), settings.quiet_hold
        self.false_alarm_rate = settings.false_alarm_rate / looks
        self.background = FixedSensor.background(windows.model)
        self._weights = {CPU: sensor_weights(settings.checkpoint).requires_grad_(False)}
        is_version_1 = isinstance(self._weights[CPU], BurstPrior)
        if is_version_1 and settings.check:
            warnings.warn("check = true does not apply to a version 1 checkpoint, so the check is off", stacklevel=2)
        checks = settings.is_checked(self._weights[CPU])
        self.fit: Any = AtomFit(windows) if is_version_1 else NetworkFit(windows, settings.refine, checks)
        self.kinds: tuple[str, ...] = self.fit.kinds
        self.tracks_leaks = isinstance(self.fit, NetworkFit) and self.fit.leaks is not None
        self.fitted_cycles, self.stride = window + _LEAD, stride
        self.carries = isinstance(self.fit, NetworkFit) and self.fitted_cycles < min(self.history, windows.cycles)
        self.holds_fits = window - 2 * stride >= _LEAST_FORESIGHT

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_weights": {CPU: self._weights[CPU]}}

    @property
    def runs_check(self) -> bool:
        return self.settings.is_checked(self._weights[CPU]) and bool(native.kernels())

    def bytes_per_shot(self, window: Window, backend: str) -> int:
        cycles, carried = min(self.history, self.windows.cycles), 8 * math.prod(Carry.shape(self.qubits))
        fitted = (
            self.fit.bytes_per_shot(self.fitted_cycles, backend) + carried
            if self.carries
            else self.fit.bytes_per_shot(cycles, backend)
        )
        return fitted + 16 * (1 + 2 * self.tracks_leaks) * (window.columns.stop - window.columns.start)

    def track(self, shots: int, device: torch.device) -> Tracker:
        return AdaptiveTracker(self, shots)

    def span(self, end: int) -> Any:
        return self.fit.span(max(end - self.history, 0), end)

    def alarm(self, span: Any, rate: float | None = None) -> Any:
        """Spans that differ only in their place share one."""
        fit, rate = self.fit, rate or self.false_alarm_rate
        return self.windows.shared(f"alarm {rate}", span.window, lambda: span[1:], lambda *_: fit.alarm(span, rate))

    def quiet_priors(self, window: Window) -> Tensor | None:
        are_fixed = isinstance(self.fit, NetworkFit) and not self.tracks_leaks
        return self.background.quiet_priors(window) if are_fixed else None

    def compiled_alarm(self, end: int) -> Any:
        return self.alarm(self.span(end)).compiled

    @property
    def sorts_shots(self) -> bool:
        """Whether `struck_batches` gains from having many at once."""
        return isinstance(self.fit, NetworkFit) and self.fit.checks and self.windows.cycles <= LONGEST_WHOLE_FIT

    def struck_batches(
        self, detections_of: Callable[[Tensor], Tensor], batches: tuple[Tensor, ...], threads: int
    ) -> Iterable[tuple[Tensor, Sensor]]:
        """For whole runs that raised the alarm on the quiet route: batches of those shots, each with its sensor."""
        if self.sorts_shots:
            return sorted_batches(self.fit, self.weights(CPU), detections_of, batches, threads)
        return ((shots, self) for shots in batches)

    def weights(self, device: torch.device) -> Any:
        if device not in self._weights:
            self._weights[device] = copy.deepcopy(self._weights[CPU]).to(device)
        return self._weights[device]
