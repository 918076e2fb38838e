"""Sorts a whole run's struck shots on the CPU, so that the few which need the check fill its vectors together."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from qptorch.base.stages import stage
from qptorch.circuits.windowing.windows import Window
from qptorch.sensors.adaptive.model_selection import Verdict
from qptorch.sensors.adaptive.network import BurstNetwork
from qptorch.sensors.adaptive.network_fit import NetworkFit
from qptorch.sensors.adaptive.site_model import as_plain, is_mixed
from qptorch.sensors.adaptive.span_model import Span
from qptorch.sensors.interface import Tracker, View


class FittedShots(Tracker):
    """The sensor of one batch whose rates are already known."""

    quiet_hold = history = 0

    def __init__(self, fit: NetworkFit, span: Span, rates: Tensor) -> None:
        self._fit, self._span, self._rates = fit, span, rates
        self.kinds: tuple[str, ...] = fit.kinds

    def bytes_per_shot(self, window: Window, backend: str) -> int:
        return 0

    def track(self, shots: int, device: torch.device) -> Tracker:
        return self

    def priors(self, view: View) -> Tensor:
        with stage("sensor"):
            return self._fit.chances(self._span, self._rates, view).T

    def conclude(self, view: View, ratios: Callable[[], Tensor]) -> Callable[[], Tensor]:
        return lambda: self._fit.strengths(self._span, self._rates)


class _Queue:
    """Shots that wait for a batch to fill, with their rates [qubits, blocks, kinds, shots]."""

    def __init__(self) -> None:
        self._parts: list[tuple[Tensor, Tensor]] = []

    def add(self, shots: Tensor, rates: Tensor) -> None:
        self._parts.append((shots, rates))

    def batches(self, size: int, is_last: bool) -> Iterator[tuple[Tensor, Tensor]]:
        """Takes out the full ones, and at the last the rest."""
        shots, rates = (torch.cat(each, dim=-1) for each in zip(*self._parts, strict=True))
        end = len(shots) if is_last else len(shots) // size * size
        self._parts = [(shots[end:], rates[..., end:])]
        return ((shots[at : at + size], rates[..., at : at + size]) for at in range(0, end, size))


def sorted_batches(
    fit: NetworkFit,
    network: BurstNetwork,
    detections_of: Callable[[Tensor], Tensor],
    batches: tuple[Tensor, ...],
    threads: int,
) -> Iterator[tuple[Tensor, FittedShots]]:
    """The same shots in batches of the same size, of which each is wholly checked or not at all."""
    span, size = fit.span(0, fit.windows.cycles), len(batches[0])
    model, plain, mixed = span.model, _Queue(), _Queue()
    for count, shots in enumerate(batches, 1):
        with stage("sensor"):
            first = model.sites.first_rates(network, model.seen(detections_of(shots)), "native")
            needs_check, first = is_mixed(model.sites.harms(first)), as_plain(first)
        for queue, chosen in ((plain, ~needs_check), (mixed, needs_check)):
            queue.add(shots[chosen], first[..., chosen])
        for own, rates in plain.batches(size, count == len(batches)):
            yield own, FittedShots(fit, span, rates)
        for own, rates in mixed.batches(size, count == len(batches)):
            with stage("check"):
                rates, _ = model.check(model.seen(detections_of(own)), rates, Verdict.blank(len(own)).leads, threads)
            yield own, FittedShots(fit, span, rates)
