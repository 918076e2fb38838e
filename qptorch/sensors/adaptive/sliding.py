"""The adaptive sensor in short windows. A fit covers little more than the window, and recalls the rest."""

import math

import torch
from torch import Tensor

from qptorch.base.tensors import CPU, merged_shots
from qptorch.circuits.windowing.windows import Window
from qptorch.sensors.adaptive.fit import BurstFit, Fitted
from qptorch.sensors.adaptive.model_selection import KindScores, with_unsensed_kinds
from qptorch.sensors.adaptive.network import Carry
from qptorch.sensors.adaptive.sensor import AdaptiveSensor
from qptorch.sensors.adaptive.site_model import BLOCK_CYCLES
from qptorch.sensors.adaptive.span_model import Span
from qptorch.sensors.alarms.alarmed_sensor import Part
from qptorch.sensors.interface import AddSideInformation, SensorTask, View

# Cycles that a fit covers before its window. The oldest cycles are the ones committed, and with no lead a readout burst
# took a third more failures.
LEAD_CYCLES = 12
_LEAST_FORESIGHT = 10  # cycles past a commit that a fit must have seen, to serve a second window
# From one fit to the next. A burst's faint tail looks like any kind, so its start must name it.
_KEPT_FAULTS, _KEPT_LEAD, _LARGEST_LEAD = 0.9, 0.5, 100.0


class SlidingSensor(AdaptiveSensor):
    def __init__(self, task: SensorTask, weights: torch.nn.Module, fit: BurstFit) -> None:
        super().__init__(task, weights, fit)
        self.fitted_cycles, self.stride = task.window + LEAD_CYCLES, task.stride
        self.holds_fits = task.window - 2 * task.stride >= _LEAST_FORESIGHT
        self.recall: Recall | None = None

    def bytes_per_shot(self, window: Window, backend: str) -> int:
        unfitted = self.fit.bytes_per_shot(min(self.history, self.windows.cycles) - self.fitted_cycles, backend)
        return super().bytes_per_shot(window, backend) - unfitted + 8 * math.prod(self.fit.carry_shape)

    def alarm(self, detections: Tensor, end: int, add_side_information: AddSideInformation | None) -> Tensor:
        struck = super().alarm(detections, end, add_side_information)
        if self.recall:
            self.recall.open_window(struck)
        return struck

    def skip(self) -> None:
        self.recall = None

    def _fit_struck(self, view: View, members: Tensor, places: Tensor) -> list[Part]:
        """Where the window is long enough, a shot's fit also serves its next window."""
        recall = self.recall = self.recall or Recall(len(self.struck), self.fit.carry_shape)
        start = max((end := view.window.end) - self.fitted_cycles, 0)
        span = self.fit.span(start, end, start - self.span.window.start)
        is_held, parts = recall.is_held[members[places]] & (view.commit_end < end), []
        if len(held := places[is_held]):
            parts.append(self._part(view, held, span, recall.held_rates(members[held])))
        if len(fresh := places[~is_held]):
            fitted = self._refit(view, recall, span, members[fresh])
            parts.append(self._part(view, fresh, span, fitted.rates, fitted.priors))
        return parts

    def _refit(self, view: View, recall: "Recall", span: Span, shots: Tensor) -> Fitted:
        window = span.window
        next_start = max(window.end + self.stride * (1 + self.holds_fits) - self.fitted_cycles, 0)
        carry = recall.carry(shots, -(-min(next_start - window.start, len(span.model.t_us)) // BLOCK_CYCLES))
        fitted = self._fitted(view, span, shots, window=view.window, carry=carry, earlier=recall.scores(shots))
        recall.keep(shots, carry, fitted.scores)
        if self.holds_fits:
            end = window.end + self.stride
            first = max(end - self.fitted_cycles - 1, 0)
            recall.hold(shots, fitted.rates, range(first - window.site_start, end - window.site_start))
        return fitted


class Recall:
    """What is kept of each shot from window to window, on the host. A quiet window clears a shot's part."""

    def __init__(self, shots: int, carry_shape: tuple[int, int, int]) -> None:
        self._filters = torch.zeros(*carry_shape, shots, dtype=torch.float32, device=CPU)
        self._scores = KindScores.blank(shots)
        self.is_held = torch.zeros(shots, dtype=torch.bool, device=CPU)
        self._held: list[tuple[Tensor, Tensor]] = []  # shots, and the rates that the last window leaves for this one
        self._ahead: list[tuple[Tensor, Tensor]] = []

    def open_window(self, struck: Tensor) -> None:
        self._filters *= struck
        self._scores = KindScores(*(each * struck for each in self._scores))
        self._held, self._ahead, self.is_held = self._ahead, [], torch.zeros_like(struck)
        for shots, _ in self._held:
            self.is_held[shots] = struck[shots]

    def held_rates(self, shots: Tensor) -> Tensor:
        return merged_shots(self._held, shots)

    def carry(self, shots: Tensor, blocks: int) -> Carry:
        return Carry(self._filters.index_select(3, shots), blocks)

    def scores(self, shots: Tensor) -> KindScores:
        return self._scores.of(shots)

    def keep(self, shots: Tensor, carry: Carry, scores: KindScores) -> None:
        self._filters.index_copy_(3, shots, carry.values)
        self._scores.fault_counts[:, shots] = _KEPT_FAULTS * scores.fault_counts
        self._scores.leads[:, shots] = _KEPT_LEAD * scores.leads.clamp(min=-_LARGEST_LEAD)

    def hold(self, shots: Tensor, rates: Tensor, cycles: range) -> None:
        """Lays a fit over the next window's span, which has these of its `cycles`. Later ones repeat its last."""
        blocks = shots.new_tensor(cycles[::BLOCK_CYCLES]) + torch.arange(BLOCK_CYCLES, device=CPU)[:, None]
        first, *later = (rates.index_select(1, each) for each in (blocks // BLOCK_CYCLES).clamp(max=rates.shape[1] - 1))
        self._ahead.append((shots, with_unsensed_kinds(sum(later, first) / BLOCK_CYCLES)))
