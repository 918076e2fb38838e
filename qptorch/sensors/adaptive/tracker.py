"""The adaptive sensor at work on a batch: which shots it fits, and over which cycles."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from qptorch.base.stages import stage
from qptorch.base.tensors import CPU
from qptorch.base.transfers import to_device, to_host
from qptorch.sensors.adaptive.model_selection import CHECKED_KINDS
from qptorch.sensors.adaptive.network_fit import Fitted, NetworkFit
from qptorch.sensors.adaptive.recall import Recall
from qptorch.sensors.adaptive.site_model import BLOCK_CYCLES, Seen
from qptorch.sensors.adaptive.span_model import Span
from qptorch.sensors.interface import Retell, Tracker, View, quiet_strengths

if TYPE_CHECKING:
    from qptorch.sensors.adaptive.sensor import AdaptiveSensor

# A long span is fitted in stretches of so many cycles, which overlap by a margin, and only in those that look struck.
_STRETCH, _MARGIN, _LAX_ALARM_RATE = 96, 12, 1.0
LONGEST_WHOLE_FIT = 2 * _STRETCH


class _Part(NamedTuple):
    """The estimates of some of a view's shots."""

    places: Tensor  # among them
    chances: Tensor  # [mechanisms, those shots]
    strengths: Callable[[], Tensor] | None


class AdaptiveTracker(Tracker):
    """The alarm looks at the whole history. The fit covers little more than the window, and recalls the rest."""

    def __init__(self, sensor: "AdaptiveSensor", shots: int) -> None:
        self.sensor, self.fit, self.everyone = sensor, sensor.fit, torch.arange(shots, device=CPU)
        self.recall: Recall | None = None

    def observe(self, detections: Tensor, end: int, retell: Retell | None) -> Tensor:
        sensor, self.retell = self.sensor, retell if isinstance(self.fit, NetworkFit) else None
        self.span, self.recent = sensor.span(end), detections
        with stage("alarm"):
            self.struck = sensor.alarm(self.span)(self.fit.alarm_input(self.span, detections))
            if self.retell and len(raised := self.struck.nonzero()[:, 0]):
                unexplained = self.span.model.unexplained(detections[raised], self._told(self.span, raised))
                self.struck[raised] = sensor.alarm(self.span)(unexplained)
        if self.recall:
            self.recall.open_window(self.struck)
        return ~self.struck

    def skip(self) -> None:
        self.recall = None

    def priors(self, view: View) -> Tensor:
        shots = self.everyone if view.members is None else view.members
        struck, quiet = (mask.nonzero()[:, 0] for mask in (self.struck[shots], ~self.struck[shots]))
        self.parts = self._sense(shots, struck, view) if len(struck) else []
        if self.sensor.tracks_leaks and len(quiet):
            chances = self.fit.leaky_chances(self.span, self._seen(self.span, shots[quiet]), view)
            self.parts.append(_Part(quiet, chances, None))
        if not self.parts:
            return self.sensor.background.priors(view)
        if len(self.parts[0].places) == len(shots):
            return self.parts[0].chances.T
        background = self.sensor.background.priors(view)
        priors = background.T.expand(-1, len(shots)).clone(memory_format=torch.contiguous_format)
        for part in self.parts:
            priors.index_copy_(1, part.places, part.chances)
        return priors.T

    def conclude(self, view: View, ratios: Callable[[], Tensor]) -> Callable[[], Tensor]:
        def strengths() -> Tensor:
            cycles = view.window.end - view.window.start
            values = quiet_strengths(view.syndromes, cycles, len(self.sensor.kinds), self.sensor.qubits)
            for part in self.parts:
                if part.strengths:
                    values.index_copy_(3, part.places, part.strengths()[-cycles:])
            return values

        return strengths

    def _told(self, span: Any, shots: Tensor) -> Tensor | None:
        """The background of those shots, if the chip has reported any."""
        return self.retell and self.retell(self.sensor.background.within(span.window), span.window, shots)

    def _detections(self, span: Span, shots: Tensor) -> Tensor:
        return self.recent[shots, : span.window.rows.stop - self.span.window.rows.start]

    def _seen(self, span: Span, shots: Tensor) -> Seen:
        return span.model.seen(self._detections(span, shots), self._told(span, shots))

    def _part(self, places: Tensor, span: Span, view: View, rates: Tensor, chances: Tensor | None = None) -> _Part:
        chances = self.fit.chances(span, rates, view) if chances is None else chances
        return _Part(places, chances, lambda: self.fit.strengths(span, rates))

    def _fitted_part(self, places: Tensor, span: Span, view: View, fitted: Fitted) -> _Part:
        with stage("sensor"):
            return self._part(places, span, view, fitted.rates, fitted.chances)

    def _sense(self, members: Tensor, places: Tensor, view: View) -> list[_Part]:
        sensor, span, shots = self.sensor, self.span, members[places]
        if not isinstance(self.fit, NetworkFit):
            return [self._sense_atoms(shots, places, view)]
        if sensor.carries:
            return self._sense_in_windows(members, places, view)
        if span.window.end - span.window.start > LONGEST_WHOLE_FIT:
            return [self._part(places, span, view, self._rates_by_stretch(shots, view))]
        fitted = self.fit.fit(sensor.weights(view.device), span, self._seen(span, shots), view)
        return [self._fitted_part(places, span, view, fitted)]

    def _sense_atoms(self, shots: Tensor, places: Tensor, view: View) -> _Part:
        weights, refines = self.sensor.weights(view.device), self.sensor.settings.refine
        with stage("sensor"):
            detections, syndromes = (to_device(x, view.device) for x in (self.recent[shots], view.syndromes[places]))
            sensed = self.fit.sense(weights, self.span, detections, view._replace(syndromes=syndromes), refines)
            chances, density = to_host(*(each[..., : len(shots)] for each in sensed))
        return _Part(places, chances, lambda: density)

    def _sense_in_windows(self, members: Tensor, places: Tensor, view: View) -> list[_Part]:
        """Where the window is long enough, a shot's fit also serves its next window."""
        sensor, end = self.sensor, view.window.end
        recall = self.recall = self.recall or Recall(len(self.everyone), sensor.qubits)
        start = max(end - sensor.fitted_cycles, 0)
        span = self.fit.span(start, end, start - self.span.window.start)
        is_held, parts = recall.is_held[members[places]] & (view.commit_end < end), []
        if len(held := places[is_held]):
            parts.append(self._part(held, span, view, recall.held_rates(members[held])))
        if len(fresh := places[~is_held]):
            fitted = self._refit(recall, span, members[fresh], view)
            parts.append(self._fitted_part(fresh, span, view, fitted))
        return parts

    def _refit(self, recall: Recall, span: Span, shots: Tensor, view: View) -> Fitted:
        sensor, window = self.sensor, span.window
        next_start = max(window.end + sensor.stride * (1 + sensor.holds_fits) - sensor.fitted_cycles, 0)
        carry = recall.carry(shots, min(-(-(next_start - window.start) // BLOCK_CYCLES), span.model.sites.shape[1]))
        weights = sensor.weights(view.device)
        fitted = self.fit.fit(weights, span, self._seen(span, shots), view, carry, recall.verdict(shots))
        recall.keep(shots, carry, fitted.verdict)
        if sensor.holds_fits:
            end = window.end + sensor.stride
            first = max(end - sensor.fitted_cycles - 1, 0)
            recall.hold(shots, fitted.rates, range(first - window.site_start, end - window.site_start))
        return fitted

    def _rates_by_stretch(self, shots: Tensor, view: View) -> Tensor:
        """A shot that looks struck in no one stretch has a faint, lasting burst, and is fitted in all."""
        sensor, (first, end) = self.sensor, (self.span.window.site_start, self.span.window.end)
        cores = range(first, end, _STRETCH)
        starts = [self.span.window.start, *(core - _MARGIN + 1 for core in cores[1:])]  # so that the blocks line up
        spans = [self.fit.span(a, min(b + _STRETCH + _MARGIN, end)) for a, b in zip(starts, cores, strict=True)]
        with stage("alarm"):
            inputs = (span.model.upright(self._detections(span, shots)) for span in spans)
            raised = torch.stack([sensor.alarm(x, _LAX_ALARM_RATE)(y) for x, y in zip(spans, inputs, strict=True)])
        shape = sensor.qubits, -((first - end) // BLOCK_CYCLES), len(CHECKED_KINDS), len(shots)
        rates, weights = shots.new_zeros(shape, dtype=torch.float32), sensor.weights(view.device)
        for core, span, is_open in zip(cores, spans, raised | ~raised.any(0), strict=True):
            if len(chosen := is_open.nonzero()[:, 0]):
                own = self.fit.fit(weights, span, self._seen(span, shots[chosen]), view, gives_chances=False).rates
                own = own[:, (core - span.window.site_start) // BLOCK_CYCLES :][:, : _STRETCH // BLOCK_CYCLES]
                rates.narrow(1, (core - first) // BLOCK_CYCLES, own.shape[1])[:, :, : own.shape[2], chosen] = own
        return rates
