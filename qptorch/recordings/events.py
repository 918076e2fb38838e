"""The onset, duration, place and size of a burst that a search has hit."""

from typing import Any, NamedTuple

import numpy as np
import scipy.signal

from qptorch.recordings.stretch import Hit, Stretch

_DECAYS = 0.25 * 2 ** np.arange(0, 12.5, 0.5)
_TAIL_SIGMAS = 1.5


class Event(NamedTuple):
    onset_shot: int
    duration_shots: int
    onset_cycle: int  # within the onset shot
    duration_cycles: int | None  # for a burst within one shot
    x: float | None  # in the circuit's coordinates
    y: float | None
    radius: float | None
    excess_detections: float
    peak_ratio: float  # the hottest site's detections over its quiet rate
    surprise: float  # minus the log of a bound on the chance of one such test in quiet data
    site_ratios: np.ndarray

    def summary(self) -> dict[str, Any]:
        fields = {name: value for name, value in self._asdict().items() if name != "site_ratios"}
        return {name: round(value, 3) if isinstance(value, float) else value for name, value in fields.items()}


def sudden_span(excess: np.ndarray, near: slice) -> slice:
    """The onset whose decaying template fits best, and then the length that stands out most."""
    length = near.stop - near.start
    first, last = max(near.start - 2 * length, 0), min(near.stop + 8 * length, len(excess))
    backwards, best = excess[first:last][::-1], np.zeros(last - first)
    for kept in np.exp(-1 / _DECAYS[4 * length >= _DECAYS]):
        energy = np.cumsum(kept ** (2 * np.arange(last - first)))
        best = np.maximum(best, (scipy.signal.lfilter([1], [1, -kept], backwards) / np.sqrt(energy))[::-1])
    onset = first + int(best[: near.stop - first].argmax())
    sums = excess[onset:last].cumsum()
    return slice(onset, onset + 1 + int((sums / np.sqrt(np.arange(1, len(sums) + 1))).argmax()))


def describe_event(stretch: Stretch, hit: Hit, excess: np.ndarray) -> tuple[Event, slice]:
    """Also returns the shots that the burst and its tail take up. `excess` is the hit's region's, by shot."""
    sites, region, in_cycles = stretch.sites, stretch.sites.regions[:, hit.region], hit.cycles != slice(None)
    shots = hit.shots if in_cycles and _stands_alone(stretch, hit, excess) else sudden_span(excess, hit.shots)
    duration = shots.stop - shots.start
    rates = stretch.rates * stretch.expected[shots, hit.region].mean() / (stretch.rates.sum(0) @ region)
    first_shot = (stretch.counts[shots.start] - rates) @ region
    cycles = sudden_span(first_shot, hit.cycles if in_cycles else slice(0, sites.cycles))
    counted = cycles if duration == 1 else slice(None)
    seen, quiet = stretch.counts[shots, counted].sum((0, 1), dtype=float), duration * rates[counted].sum(0) + 1e-9

    x = y = radius = None
    if sites.xy is not None:
        strength = (seen - quiet) / (quiet + np.median(quiet) / 4)
        core, broad = ((strength - share * strength.max()).clip(min=0) ** 2 + 1e-12 for share in (0.5, 0.1))
        x, y = np.average(sites.xy, axis=0, weights=core).tolist()
        radius = float(np.average(((sites.xy - [x, y]) ** 2).sum(1), weights=broad) ** 0.5)
    sizes = float((seen - quiet).sum()), float((seen / np.maximum(quiet, 1)).max()), float(hit.surprise)
    timing = int(shots.start), int(duration), cycles.start, cycles.stop - cycles.start if duration == 1 else None

    end, sigma = shots.stop, np.sqrt(hit.noise.dispersion * stretch.expected[shots, hit.region].sum())
    while excess[end : end + duration].sum() > _TAIL_SIGMAS * sigma:
        end += duration
    return Event(*timing, x, y, radius, *sizes, seen / quiet), slice(shots.start, end + duration // 2)


def _stands_alone(stretch: Stretch, hit: Hit, excess: np.ndarray) -> bool:
    """Whether the shots after a hit within one shot are quiet."""
    after = slice(hit.shots.stop, hit.shots.stop + 4)
    return bool(excess[after].sum() <= 3 * np.sqrt(hit.noise.dispersion * stretch.expected[after, hit.region].sum()))
