"""The adaptive sensor: an alarm, and then a fit for the shots that raised it."""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from pydantic import Field
from torch import Tensor

from qptorch.base import limits
from qptorch.base.settings import Settings
from qptorch.base.tensors import CPU, pad_shots
from qptorch.circuits.windows import Window, Windows
from qptorch.sensors.base import Retell, Tracker, View, quiet_strengths
from qptorch.sensors.checkpoints import read_checkpoint
from qptorch.sensors.fixed import FixedSensor
from qptorch.sensors.network import BurstNetwork, Carry
from qptorch.sensors.network_fit import NetworkFit
from qptorch.sensors.site_model import BLOCK_CYCLES
from qptorch.sensors.version_1.atom_fit import AtomFit
from qptorch.sensors.version_1.burst_prior import BurstPrior

VERSION_1_WEIGHTS = "version-1"  # as a checkpoint, names those that ship for the earlier fit
# Cycles that a fit covers before its window. The oldest cycles are the ones committed, and with no lead a readout burst
# took a third more failures.
_LEAD = 12


class AdaptiveSettings(Settings):
    false_alarm_rate: float = Field(0.01, gt=0, le=1)
    refine: bool = True
    check: bool = True
    history: int = Field(44, ge=2)
    quiet_hold: int = Field(0, ge=0)
    checkpoint: str = ""

    @property
    def is_checked(self) -> bool:
        """A user's weights keep their own later rounds."""
        return self.check and self.refine and not self.checkpoint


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
        self.fit: Any = AtomFit(windows) if is_version_1 else NetworkFit(windows, settings.is_checked)
        self.kinds: tuple[str, ...] = self.fit.kinds
        self.tracks_leaks = isinstance(self.fit, NetworkFit) and self.fit.leaks is not None
        self.fitted_cycles, self.stride = window + _LEAD, stride
        self.carries = isinstance(self.fit, NetworkFit) and self.fitted_cycles < min(self.history, windows.cycles)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_weights": {CPU: self._weights[CPU]}}

    def bytes_per_shot(self, window: Window, backend: str) -> int:
        cycles, carried = min(self.history, self.windows.cycles), 8 * math.prod(Carry.shape(self.qubits))
        fitted = (
            self.fit.bytes_per_shot(self.fitted_cycles, backend) + carried
            if self.carries
            else self.fit.bytes_per_shot(cycles, backend)
        )
        return fitted + 16 * (1 + 2 * self.tracks_leaks) * (window.columns.stop - window.columns.start)

    def track(self, shots: int, device: torch.device) -> Tracker:
        return _AdaptiveTracker(self, shots)

    def span(self, end: int) -> Any:
        return self.fit.span(max(end - self.history, 0), end)

    def alarm(self, span: Any) -> Any:
        """Spans that differ only in their place share one."""
        fit, rate = self.fit, self.false_alarm_rate
        return self.windows.shared(f"alarm {rate}", span.window, lambda: span[1:], lambda *_: fit.alarm(span, rate))

    def quiet_priors(self, window: Window) -> Tensor | None:
        are_fixed = isinstance(self.fit, NetworkFit) and not self.tracks_leaks
        return self.background.quiet_priors(window) if are_fixed else None

    def compiled_alarm(self, end: int) -> Any:
        return self.alarm(self.span(end)).compiled

    def weights(self, device: torch.device) -> torch.nn.Module:
        if device not in self._weights:
            self._weights[device] = copy.deepcopy(self._weights[CPU]).to(device)
        return self._weights[device]


class _AdaptiveTracker(Tracker):
    """The alarm looks at the whole history. The fit covers little more than the window, and carries the rest."""

    def __init__(self, sensor: AdaptiveSensor, shots: int) -> None:
        self.sensor, self.shots = sensor, shots
        self.carried: Tensor | None = None  # for all shots; zero for one whose last window was quiet

    def observe(self, detections: Tensor, end: int, retell: Retell | None) -> Tensor:
        sensor, self.retell = self.sensor, retell if isinstance(self.sensor.fit, NetworkFit) else None
        self.span, self.recent = sensor.span(end), detections
        self.struck = sensor.alarm(self.span)(sensor.fit.alarm_input(self.span, detections))
        if self.retell and len(raised := self.struck.nonzero()[:, 0]):
            unexplained = self.span.model.unexplained(detections[raised], self._told(self.span, raised))
            self.struck[raised] = sensor.alarm(self.span)(unexplained)
        if self.carried is not None:
            self.carried *= self.struck
        return ~self.struck

    def _told(self, span: Any, shots: Tensor) -> Tensor | None:
        """The background of those shots, if the chip has reported any."""
        return self.retell and self.retell(self.sensor.background.within(span.window, shots.device), span.window, shots)

    def skip(self) -> None:
        self.carried = None

    def priors(self, view: View) -> Tensor:
        sensor, members = self.sensor, slice(None) if view.members is None else view.members
        self.chosen = chosen = self.struck[members].nonzero()[:, 0]
        background = sensor.background.priors(view)
        if sensor.tracks_leaks and len(chosen) < len(view.syndromes):
            everyone = torch.arange(self.shots, device=chosen.device)[members]
            background = sensor.fit.leaky_priors(self.span, self.recent[members], view, self._told(self.span, everyone))
        if not len(chosen):
            return background
        shots = chosen if view.members is None else view.members[chosen]
        fitted, self.strengths = self._sense(shots, view._replace(syndromes=view.syndromes[chosen]))
        if len(chosen) == len(view.syndromes):
            return fitted.T[: len(chosen)]
        priors = background.T.expand(-1, len(view.syndromes)).clone(memory_format=torch.contiguous_format)
        return priors.index_copy_(1, chosen, fitted[:, : len(chosen)]).T

    def _sense(self, shots: Tensor, view: View) -> tuple[Tensor, Callable[[], Tensor]]:
        sensor, end = self.sensor, view.window.end
        weights, refine = sensor.weights(shots.device), sensor.settings.refine
        if not sensor.carries:
            told = {"told": self._told(self.span, shots)} if self.retell else {}
            return sensor.fit.sense(weights, self.span, self.recent[shots], view, refine, **told)
        start, next_start = (max(cycle - sensor.fitted_cycles, 0) for cycle in (end, end + sensor.stride))
        span = sensor.fit.span(start, end, start - self.span.window.start)
        if self.carried is None:
            self.carried = shots.new_zeros(*Carry.shape(sensor.qubits), self.shots, dtype=torch.float32)
        blocks = min(-(-(next_start - start) // BLOCK_CYCLES), span.model.sites.shape[1])
        carry = Carry(self.carried.index_select(3, pad_shots(shots)), blocks)
        sensed = sensor.fit.sense(weights, span, self.recent[shots], view, refine, carry, self._told(span, shots))
        self.carried.index_copy_(3, shots, carry.values[..., : len(shots)])
        return sensed

    def conclude(self, view: View, ratios: Callable[[], Tensor]) -> Callable[[], Tensor]:
        def strengths() -> Tensor:
            cycles = view.window.end - view.window.start
            values = quiet_strengths(view.syndromes, cycles, len(self.sensor.kinds), self.sensor.qubits)
            if len(self.chosen):
                values.index_copy_(3, self.chosen, self.strengths()[-cycles:, ..., : len(self.chosen)])
            return values

        return strengths
