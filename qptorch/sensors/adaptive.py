"""The adaptive sensor: an alarm, then for struck shots a fit of the detections, refined by EM."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from pydantic import Field
from torch import Tensor

from qptorch.base import limits
from qptorch.base.settings import Settings
from qptorch.base.tensors import CPU, pad_shots
from qptorch.circuits.windows import Window, Windows
from qptorch.physics.coherence import QUIET_DENSITY
from qptorch.sensors.alarm import Alarm
from qptorch.sensors.atoms import Atoms, Blobs
from qptorch.sensors.base import Believe, Tracker, View, posteriors_of
from qptorch.sensors.burst_prior import BurstPrior
from qptorch.sensors.evidence import DENSITY_UNIT, Evidence, Slopes, window_evidence
from qptorch.sensors.fixed import FixedSensor


class AdaptiveSettings(Settings):
    false_alarm_rate: float = Field(0.01, gt=0, le=1)
    refine: bool = True
    history: int = Field(44, ge=2)
    quiet_hold: int = Field(0, ge=0)
    checkpoint: str = ""


class Span(NamedTuple):
    """The cycles that one fit covers."""

    window: Window
    atoms: Atoms
    evidence: Evidence


class BurstFit:
    """Fits a model's detections. Training and decoding share it."""

    def __init__(self, windows: Windows) -> None:
        self.windows, self.t_us, xy_mm = windows, windows.model.t_us, windows.model.xy_mm
        limits.require_within("the number of qubits to sense", len(xy_mm), limits.SENSED_QUBITS, "use `static`")
        self.qubits, self.blobs = len(xy_mm), Blobs(xy_mm)
        self._atoms: dict[bytes, Atoms] = {}

    def span(self, start: int, end: int) -> Span:
        window = self.windows.window(start, end)
        t_us = (self.t_us[window.site_start : end] - self.t_us[window.site_start]).round(6)
        if t_us.tobytes() not in self._atoms:
            self._atoms[t_us.tobytes()] = Atoms(self.blobs, t_us)
        return Span(window, self._atoms[t_us.tobytes()], window_evidence(self.windows, window))

    def excess(
        self, prior: BurstPrior, span: Span, detections: Tensor, window: Window, syndromes: Tensor, bp: Believe | None
    ) -> Tensor:
        """[sites of `window`, padded shots], in DENSITY_UNIT. BP refines the fit in `window`, the span's last part."""
        atoms, evidence, bits = span.atoms, span.evidence, _shots_last(detections)
        first_site = (window.site_start - span.window.site_start) * self.qubits
        logs = prior._fit(atoms, evidence, bits)
        if bp is not None:
            with torch.no_grad():
                excess, mechanisms = atoms.field(logs.exp()), window_evidence(self.windows, window).mechanisms
                chances = mechanisms.chances(excess[first_site:])
                slopes = mechanisms.slopes(chances, posteriors_of(bp(syndromes, chances.T[: len(syndromes)])))
                if window.start > span.window.start:  # before the window, only the detections speak
                    earlier = evidence.detectors.slopes(evidence.detectors.chances(excess), bits)
                    cut = (window.start - span.window.site_start) * self.qubits
                    pairs = zip(earlier, slopes, strict=True)
                    slopes = Slopes(*(torch.cat([old[:cut], new[cut - first_site :]]) for old, new in pairs))
            logs = prior._refine(atoms, logs, excess, slopes, evidence.background_density)
        return atoms.field(logs.exp())[first_site:]


class AdaptiveSensor:
    estimates = True

    def __init__(self, windows: Windows, settings: AdaptiveSettings, window_cycles: int, looks: int) -> None:
        """`looks` is how many windows a run has; they share the false-alarm rate."""
        self.windows, self.settings, self.fit = windows, settings, BurstFit(windows)
        self.history, self.looks, self.quiet_hold = max(settings.history, window_cycles), looks, settings.quiet_hold
        self.background = FixedSensor.background(windows.model)
        self._priors = {CPU: BurstPrior.load(settings.checkpoint).requires_grad_(False)}
        self._alarms: dict[tuple[Atoms, Evidence], Alarm] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_priors": {CPU: self._priors[CPU]}, "_alarms": {}}

    def bytes_per_shot(self, window: Window) -> int:
        cycles = min(self.history, self.windows.cycles)
        return 70 * cycles * self.fit.blobs.heights.columns + 24 * (window.columns.stop - window.columns.start)

    def track(self, shots: int, device: torch.device) -> Tracker:
        return _AdaptiveTracker(self)

    def prior(self, device: torch.device) -> BurstPrior:
        if device not in self._priors:
            self._priors[device] = copy.deepcopy(self._priors[CPU]).to(device)
        return self._priors[device]

    def alarm(self, span: Span) -> Alarm:
        key = span.atoms, span.evidence
        if key not in self._alarms:
            self._alarms[key] = Alarm(*key, self.settings.false_alarm_rate / self.looks)
        return self._alarms[key]


class _AdaptiveTracker(Tracker):
    def __init__(self, sensor: AdaptiveSensor) -> None:
        self.sensor = sensor
        self.recent: list[Tensor] = []

    def observe(self, detections: Tensor, end: int) -> Tensor:
        self.span = self.sensor.fit.span(max(end - self.sensor.history, 0), end)
        seen, rows = torch.cat([*self.recent, detections], dim=1), self.span.window.rows
        self.recent = [seen[:, seen.shape[1] - (rows.stop - rows.start) :]]
        self.struck = self.sensor.alarm(self.span)(_shots_last(self.recent[0]))[: len(detections)]
        return ~self.struck

    def priors(self, view: View) -> Tensor:
        sensor, window, members = self.sensor, view.window, slice(None) if view.members is None else view.members
        self.chosen = chosen = self.struck[members].nonzero()[:, 0]
        background = sensor.background.priors(view)
        if not len(chosen):
            return background
        prior, bp = sensor.prior(background.device), view.believe if sensor.settings.refine else None
        detections, syndromes = self.recent[0][members][chosen], view.syndromes[chosen]
        self.excess = sensor.fit.excess(prior, self.span, detections, window, syndromes, bp)
        fitted = window_evidence(sensor.windows, window).mechanisms.chances(self.excess).T[: len(chosen)]
        if len(chosen) == len(view.syndromes):
            return fitted
        return background.repeat(len(view.syndromes), 1).index_copy_(0, chosen, fitted)

    def conclude(self, view: View, ratios: Callable[[], Tensor]) -> Tensor:
        cycles, qubits = view.window.end - view.window.start, self.sensor.fit.qubits
        density = view.syndromes.new_full((cycles, qubits, len(view.syndromes)), QUIET_DENSITY, dtype=torch.float32)
        if not len(self.chosen):
            return density
        excess = self.excess.unflatten(0, (-1, qubits))[-cycles:, :, : len(self.chosen)]
        return density.index_copy_(2, self.chosen, (excess * DENSITY_UNIT + QUIET_DENSITY).clamp(max=1))


def _shots_last(detections: Tensor) -> Tensor:
    return pad_shots(detections.T).contiguous().float()
