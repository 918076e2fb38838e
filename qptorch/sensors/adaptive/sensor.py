"""The adaptive sensor, where each fit covers all the cycles that the alarm looks at."""

from typing import Any

import torch
from torch import Tensor

from qptorch.base.stages import stage
from qptorch.circuits.windowing.windows import Window
from qptorch.sensors.adaptive.fit import Fitted
from qptorch.sensors.adaptive.model_selection import CANDIDATE_KINDS
from qptorch.sensors.adaptive.site_model import BLOCK_CYCLES, Seen
from qptorch.sensors.adaptive.span_model import Span
from qptorch.sensors.alarms.alarmed_sensor import AlarmedSensor, Part
from qptorch.sensors.interface import AddSideInformation, View

# A long span is fitted in stretches of so many cycles, which overlap by a margin, and only in those that look struck.
_STRETCH, _MARGIN, _LAX_ALARM_RATE = 96, 12, 1.0
_LONGEST_FIT = 2 * _STRETCH  # cycles that are still fitted as one


class AdaptiveSensor(AlarmedSensor):
    def bytes_per_shot(self, window: Window, backend: str) -> int:
        leaks = 32 * (window.columns.stop - window.columns.start) if self.fit.leaks else 0
        return super().bytes_per_shot(window, backend) + leaks

    @property
    def quiet_sensor(self) -> Any:
        return None if self.fit.leaks else self.background

    def compiled_alarm(self, end: int) -> Any:
        return self.alarm_of(self.history_span(end)).compiled

    def alarm(self, detections: Tensor, end: int, add_side_information: AddSideInformation | None) -> Tensor:
        struck, self._add_side_information = super().alarm(detections, end, None), add_side_information
        if add_side_information and len(raised := struck.nonzero()[:, 0]):
            with stage("alarm"):
                unexplained = self.span.model.unexplained(detections[raised], self._background_of(self.span, raised))
                struck[raised] = self.alarm_of(self.span)(unexplained)
        return struck

    def _estimate(self, view: View, shots: Tensor, struck: Tensor) -> list[Part]:
        parts = self._fit_struck(view, shots, struck.nonzero()[:, 0]) if struck.any() else []
        if self.fit.leaks and len(quiet := (~struck).nonzero()[:, 0]):
            priors = self.fit.priors_with_leaks(self.span, self._seen(view, self.span, shots[quiet]), view)
            parts.append(Part(quiet, priors, None))
        return parts

    def _fit_struck(self, view: View, members: Tensor, places: Tensor) -> list[Part]:
        span, shots = self.span, members[places]
        if span.window.end - span.window.start > _LONGEST_FIT:
            return [self._part(view, places, span, self._rates_by_stretch(view, shots))]
        fitted = self._fitted(view, span, shots, window=view.window)
        return [self._part(view, places, span, fitted.rates, fitted.priors)]

    def _fitted(self, view: View, span: Span, shots: Tensor, **options: Any) -> Fitted:
        network, seen = self.weights(view.hardware.device), self._seen(view, span, shots)
        return self.fit.fitted(network, span, seen, view.hardware, **options)

    def _part(self, view: View, places: Tensor, span: Span, rates: Tensor, priors: Tensor | None = None) -> Part:
        with stage("sensor"):
            priors = self.fit.priors(span, rates, view.window) if priors is None else priors
        fit = self.fit
        return Part(places, priors, lambda: fit.strengths(span, rates))

    def _background_of(self, span: Span, shots: Tensor) -> Tensor | None:
        """If side information has changed it."""
        add = self._add_side_information
        return add and add(self.background.within(span.window), span.window, shots)

    def _detections(self, view: View, span: Span, shots: Tensor) -> Tensor:
        return view.detections[shots, : span.window.rows.stop - self.span.window.rows.start]

    def _seen(self, view: View, span: Span, shots: Tensor) -> Seen:
        return span.model.seen(self._detections(view, span, shots), self._background_of(span, shots))

    def _rates_by_stretch(self, view: View, shots: Tensor) -> Tensor:
        """A shot that looks struck in no one stretch has a faint, lasting burst, and is fitted in all."""
        first, end = self.span.window.site_start, self.span.window.end
        cores = range(first, end, _STRETCH)
        starts = [self.span.window.start, *(core - _MARGIN + 1 for core in cores[1:])]  # so that the blocks line up
        spans = [self.fit.span(a, min(b + _STRETCH + _MARGIN, end)) for a, b in zip(starts, cores, strict=True)]
        with stage("alarm"):
            inputs = (span.model.upright(self._detections(view, span, shots)) for span in spans)
            raised = torch.stack([self.alarm_of(x, _LAX_ALARM_RATE)(y) for x, y in zip(spans, inputs, strict=True)])
        shape = self.qubits, -((first - end) // BLOCK_CYCLES), len(CANDIDATE_KINDS), len(shots)
        rates = shots.new_zeros(shape, dtype=torch.float32)
        for core, span, is_open in zip(cores, spans, raised | ~raised.any(0), strict=True):
            if len(chosen := is_open.nonzero()[:, 0]):
                own = self._fitted(view, span, shots[chosen]).rates
                own = own[:, (core - span.window.site_start) // BLOCK_CYCLES :][:, : _STRETCH // BLOCK_CYCLES]
                rates.narrow(1, (core - first) // BLOCK_CYCLES, own.shape[1])[:, :, : own.shape[2], chosen] = own
        return rates
