"""The fit that version 1 checkpoints hold weights for: quasiparticles alone, as a sum of atoms, refined by EM."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from qptorch.base.caching import kept_in
from qptorch.base.stages import stage
from qptorch.base.tensors import pad_shots
from qptorch.base.transfers import to_device, to_host
from qptorch.circuits.windowing.windows import Window, Windows
from qptorch.physics.coherence import QUIET_DENSITY
from qptorch.physics.kinds import RELAXATION
from qptorch.sensors.alarms.alarm import Alarm
from qptorch.sensors.alarms.alarmed_sensor import AlarmedSensor, Part
from qptorch.sensors.alarms.atoms import Atoms, Blobs
from qptorch.sensors.interface import View, posteriors_of
from qptorch.sensors.parity_bits import Slopes
from qptorch.sensors.version_1.burst_prior import BurstPrior
from qptorch.sensors.version_1.evidence import DENSITY_UNIT, Evidence, window_evidence


class Span(NamedTuple):
    """The cycles that one fit covers."""

    window: Window
    atoms: Atoms
    evidence: Evidence


class AtomFit:
    """Fits a model's detections. Training and decoding share it."""

    kinds = (RELAXATION,)

    def __init__(self, windows: Windows) -> None:
        self.windows, self.t_us, xy_mm = windows, windows.model.t_us, windows.model.xy_mm
        self.qubits, self.blobs = len(xy_mm), Blobs(xy_mm)
        self._atoms: dict[bytes, Atoms] = {}

    def span(self, start: int, end: int) -> Span:
        window = self.windows.window(start, end)
        t_us = (self.t_us[window.site_start : end] - self.t_us[window.site_start]).round(6)
        atoms = kept_in(self._atoms, t_us.tobytes(), lambda: Atoms(self.blobs, t_us))
        return Span(window, atoms, window_evidence(self.windows, window))

    def bytes_per_shot(self, cycles: int, backend: str) -> int:
        return 70 * cycles * self.blobs.heights.columns

    def alarm(self, span: Span, false_alarm_rate: float) -> Alarm:
        evidence, response = span.evidence, functools.partial(_quiet_slope, span.evidence)
        surprise = math.log(math.prod(span.atoms.shape) / false_alarm_rate)
        return Alarm(span.atoms, response, evidence.quiet_mean, evidence.quiet_variance, lambda _: surprise)

    def alarm_input(self, span: Span, detections: Tensor) -> Tensor:
        return detections

    def excess(
        self, prior: BurstPrior, span: Span, detections: Tensor, window: Window, syndromes: Tensor, bp: Callable | None
    ) -> Tensor:
        """[sites of `window`, padded shots], in DENSITY_UNIT. BP refines the fit in `window`, the span's last part."""
        atoms, evidence, bits = span.atoms, span.evidence, pad_shots(detections.T).contiguous().float()
        first_site = (window.site_start - span.window.site_start) * self.qubits
        logs = prior.fit(atoms, evidence, bits)
        if bp is not None:
            with torch.no_grad():
                excess, mechanisms = atoms.field(logs.exp()), window_evidence(self.windows, window).mechanisms
                probabilities = mechanisms.probabilities(excess[first_site:])
                slopes = mechanisms.slopes(
                    probabilities, posteriors_of(bp(syndromes, probabilities.T[: len(syndromes)]))
                )
                if window.start > span.window.start:  # before the window, only the detections speak
                    earlier = evidence.detectors.slopes(evidence.detectors.probabilities(excess), bits)
                    cut = (window.start - span.window.site_start) * self.qubits
                    pairs = zip(earlier, slopes, strict=True)
                    slopes = Slopes(*(torch.cat([old[:cut], new[cut - first_site :]]) for old, new in pairs))
            logs = prior.refine(atoms, logs, excess, slopes, evidence.background_density)
        return atoms.field(logs.exp())[first_site:]


class AtomSensor(AlarmedSensor):
    def _estimate(self, view: View, shots: Tensor, struck: Tensor) -> list[Part]:
        if not len(places := struck.nonzero()[:, 0]):
            return []
        device, bp = view.hardware.device, view.run_bp if self.settings.refine else None
        with stage("sensor"):
            detections, syndromes = (
                to_device(x, device) for x in (view.detections[shots[places]], view.syndromes[places])
            )
            excess = self.fit.excess(self.weights(device), self.span, detections, view.window, syndromes, bp)
            density = (excess.unflatten(0, (-1, 1, self.qubits)) * DENSITY_UNIT + QUIET_DENSITY).clamp(max=1)
            probabilities = window_evidence(self.windows, view.window).mechanisms.probabilities(excess)
            probabilities, density = to_host(*(each[..., : len(places)] for each in (probabilities, density)))
        return [Part(places, probabilities, lambda: density)]


def _quiet_slope(evidence: Evidence, detections: Tensor) -> Tensor:
    return evidence.detectors.upward_slope(evidence.quiet_probabilities.like(detections), detections)
