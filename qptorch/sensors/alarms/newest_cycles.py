"""The alarm that answers soonest: it counts the detections of the newest few cycles, in each of an alarm's blobs.

Its many counts overlap, so a bound on each would set the threshold far too high. A simulation sets it.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from qptorch.sensors.alarms.alarm import Alarm

SIMULATED_SHOTS = 1536
_LENGTHS = (1, 2, 3, 4, 6, 9, 14, 22, 44, 96)  # cycles
_LEAST_ALARMS, _MARGIN = 24, 1.8  # that the threshold rests on, and the factor that covers their scatter
_SLOPE = 1.25  # nats of surprise for a factor of e in the rate; in theory it tends to one


class NewestCycles:
    def __init__(self, alarm: Alarm) -> None:
        blobs, self._cycles, self._response = alarm.atoms.blobs, alarm.atoms.cycles, alarm.response
        self._heights, widths = blobs.heights, blobs.width_index.array
        self._quiet = alarm.quiet_mean.reshape(self._cycles, -1)
        variances = alarm.quiet_variance.reshape(self._cycles, -1) @ self._heights.matrix.power(2)
        moments = (
            np.pad(x.cumsum(0), ((1, 0), (0, 0)))[..., None] for x in (self._quiet @ self._heights.matrix, variances)
        )
        self._means, self._variances = map(torch.from_numpy, moments)
        # Each width gets the same part of the false alarms, however many blobs it has.
        self._costs = torch.from_numpy(np.log(np.bincount(widths))[widths, None]).float()

    def _surprises(self, detections: Tensor, first_end: int) -> Iterator[tuple[int, Tensor]]:
        """For each length: nats [ends from the first, blobs, shots], with the counts taken as Poisson."""
        totals = torch.nn.functional.pad(self._heights.T(self._by_site(detections)).cumsum(0), (0, 0, 0, 0, 1, 0))
        ends = torch.arange(first_end, self._cycles + 1, device=totals.device)
        for length in sorted({min(each, self._cycles) for each in _LENGTHS}):
            starts = (ends - length).clamp(min=0)
            mean, variance = ((x[ends] - x[starts]).clamp(min=1e-12).float() for x in (self._means, self._variances))
            ratio = ((totals[first_end:] - totals[starts]) / mean).clamp_(min=1)
            yield length, (ratio.log().sub_(1).mul_(ratio).add_(1)).mul_(mean / variance * mean).sub_(self._costs)

    def _by_site(self, detections: Tensor) -> Tensor:
        return self._response(detections.T.contiguous().float()).unflatten(0, (self._cycles, -1))

    def surprise(self, detections: Tensor, at_any_cycle: bool = False) -> Tensor:
        """float32 [shots]: the highest, as of the last cycle."""
        each = self._surprises(detections, 1 if at_any_cycle else self._cycles)
        return torch.stack([nats.amax((0, 1)) for _, nats in each]).amax(0)

    def threshold(self, quiet_detections: Tensor, rate: float) -> float:
        """For that rate of false alarms in a cycle. One that is too low to simulate is extrapolated."""
        highest = torch.cat([self.surprise(part, True) for part in quiet_detections.split(64)]).sort(descending=True)[0]
        allowed = rate * self._cycles * len(highest) / _MARGIN
        alarms = min(max(int(allowed), _LEAST_ALARMS), len(highest) - 1)
        measured = float(highest[alarms]) + _SLOPE * max(math.log(alarms / allowed), 0)
        return max(measured, -math.log(rate) / 2)  # where faults are so rare that the simulation met none

    def places(self, detections: Tensor, xy_mm: np.ndarray) -> Tensor:
        """float32 [shots, 2]: the centre of the excess in the most surprising count."""
        lengths, nats = zip(*((length, x[0]) for length, x in self._surprises(detections, self._cycles)), strict=True)
        length, blob = np.unravel_index(torch.cat(nats).argmax(0).numpy(), (len(lengths), len(self._costs)))
        is_counted = np.arange(self._cycles)[:, None] >= self._cycles - np.array(lengths)[length]
        excess = ((self._by_site(detections).numpy() - self._quiet[..., None]) * is_counted[:, None]).sum(0)
        weights = (excess * self._heights.matrix[:, blob].toarray()).clip(min=1e-30).T
        return torch.from_numpy(weights @ xy_mm / weights.sum(1, keepdims=True)).float()
