"""Sorts a whole run's struck shots on the CPU, so that the few which need the check fill its vectors together."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from qptorch.base.stages import stage
from qptorch.circuits.windows import Window
from qptorch.sensors.base import Tracker, View
from qptorch.sensors.burst_check import Verdict
from qptorch.sensors.network import BurstNetwork
from qptorch.sensors.network_fit import NetworkFit
from qptorch.sensors.site_model import as_plain, is_mixed
from qptorch.sensors.span_model import Span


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


class _Queue(NamedTuple):
    shots: Tensor
    rates: Tensor  # [qubits, blocks, kinds, shots]

    def part(self, chosen: slice | Tensor) -> "_Queue":
        return _Queue(self.shots[chosen], self.rates[..., chosen])


def sorted_batches(
    fit: NetworkFit,
    network: BurstNetwork,
    detections_of: Callable[[Tensor], Tensor],
    batches: tuple[Tensor, ...],
    threads: int,
) -> Iterator[tuple[Tensor, FittedShots]]:
    """The same shots in batches of the same size, of which each is wholly checked or not at all."""
    span, size = fit.span(0, fit.windows.cycles), len(batches[0])
    model, queues = span.model, dict[bool, _Queue]()
    for shots in batches:
        with stage("sensor"):
            first = model.sites.first_rates(network, model.seen(detections_of(shots)), "native")
            fresh, mixed = _Queue(shots, as_plain(first)), is_mixed(model.sites.harms(first))
        for is_checked in (False, True):
            queue = fresh.part(mixed == is_checked)
            if is_checked in queues:
                queue = _Queue(*(torch.cat(both, dim=-1) for both in zip(queues[is_checked], queue, strict=True)))
            while len(queue.shots) >= (1 if shots is batches[-1] else size):
                (own, rates), queue = queue.part(slice(size)), queue.part(slice(size, None))
                if is_checked:
                    with stage("check"):
                        seen = model.seen(detections_of(own))
                        rates, _ = model.check(seen, rates, Verdict.blank(len(own)).leads, threads)
                yield own, FittedShots(fit, span, rates)
            queues[is_checked] = queue
