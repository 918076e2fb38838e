"""Tests every region over spans of shots and of cycles, then takes bursts out one by one, strongest first."""

import math
from collections.abc import Iterator

import numpy as np

from qptorch.recordings.events import Event, describe_event
from qptorch.recordings.quiet import BASELINE_BLOCKS, Noise, block_shots, fit_noise
from qptorch.recordings.sites import Sites
from qptorch.recordings.stretch import Hit, Stretch

SHOT_SPANS = 2 ** np.arange(10)
_SHORTEST_CYCLES = 4
_FIT_SAMPLES, _PIECE_SAMPLES = 100_000, 10_000
_TEMPLATE_SPANS = 10  # past this, a decaying template has no weight to speak of
_LEAST_WEIGHT = 1e-3
_DRIFT_LEFT = 0.005  # the share of a rate by which the running median may miss
_MAD_TO_SIGMA = 1.4826


def cycle_spans(cycles: int) -> list[int]:
    return [span for power in range(40) if (span := _SHORTEST_CYCLES << power) < cycles]


def tests_per_shot(sites: Sites) -> float:
    within = sum(2 * sites.cycles / span for span in cycle_spans(sites.cycles))
    return sites.regions.shape[1] * (within + float((1 / _hop(SHOT_SPANS)).sum()))


def surprise_threshold(sites: Sites, false_alarms: float) -> float:
    """`false_alarms` is for a million shots. Far out, a tail holds exp(-surprise) / sqrt(4 pi surprise)."""
    bound = math.log(tests_per_shot(sites) * 1e6 / false_alarms)
    return bound - math.log(4 * math.pi * bound) / 2


def _hop(span: np.ndarray) -> np.ndarray:
    return np.maximum(span // 4, 1)


def _running(values: np.ndarray, axis: int = 0) -> np.ndarray:
    return np.insert(values.cumsum(axis, dtype=float), 0, 0, axis=axis)


def _decaying_sums(values: np.ndarray, kept: float, hop: int) -> np.ndarray:
    """For every `hop` shots, the sum of that shot and the later ones, weighted by powers of `kept`."""
    blocks = np.pad(values, ((0, -len(values) % hop), (0, 0))).reshape(-1, hop, values.shape[1])
    sums, reach = (kept ** np.arange(hop, dtype=values.dtype)) @ blocks if hop > 1 else blocks[:, 0], 1
    while (weight := kept ** (hop * reach)) > _LEAST_WEIGHT:
        sums[:-reach] += weight * sums[reach:]
        reach *= 2
    return sums


class Search(Stretch):
    def __init__(self, counts: np.ndarray, sites: Sites, threshold: float) -> None:
        super().__init__(counts, sites)
        self.threshold = threshold

    def events(self) -> Iterator[Event]:
        hits = sorted([*self._across_shots(), *self._within_shots()], key=lambda hit: -hit.surprise)
        taken = np.zeros(len(self.counts), bool)
        for hit in hits:
            if not self._stands_without(hit, taken):
                continue
            excess = np.where(taken, 0, self.excess[:, hit.region])
            event, extent = describe_event(self, hit, excess)
            touches = taken[max(extent.start - 1, 0) : event.onset_shot + 1].any() and event.duration_shots > 1
            taken[extent] = True
            if not touches:  # otherwise it is the tail of a stronger burst
                yield event

    def _stands_without(self, hit: Hit, taken: np.ndarray) -> bool:
        """A long template may owe its excess to a burst that is already out."""
        span = hit.shots.stop - hit.shots.start
        reach = slice(hit.shots.start, hit.shots.start + (_TEMPLATE_SPANS * span if span > 1 else 1))
        if not taken[reach].any():
            return True
        weights = (1 - 1 / span) ** np.arange(len(taken[reach])) * ~taken[reach]
        excess, expected = weights @ self.excess[reach, hit.region], weights**2 @ self.expected[reach, hit.region]
        return bool(weights.any() and hit.noise.surprise(excess, expected) > self.threshold)

    def _hits(self, surprises: np.ndarray) -> Iterator[tuple[int, int]]:
        """The best region of each sample that passes the threshold."""
        samples = np.flatnonzero(surprises.max(1) > self.threshold)
        return zip(samples.tolist(), surprises[samples].argmax(1).tolist(), strict=True)

    def _across_shots(self) -> Iterator[Hit]:
        """Each span is a template that starts suddenly and then decays, as a burst does."""
        shots, single = len(self.counts), fit_noise(self.excess, self.expected)
        baseline_shots = BASELINE_BLOCKS * block_shots(shots)
        for span in SHOT_SPANS[np.less_equal(SHOT_SPANS, max(1, min(baseline_shots, shots) // 4))].tolist():
            kept, hop = 1 - 1 / span, int(_hop(np.array(span)))
            excess, expected = _decaying_sums(self.excess, kept, hop), _decaying_sums(self.expected, kept**2, hop)
            # The baseline is uncertain too, and slow noise shows only in the scatter at this span.
            drift = _DRIFT_LEFT**2 * 4 * expected.mean(0)
            dispersion = single.dispersion * (1 + 3 * span / baseline_shots) + drift
            few = slice(None, None, len(excess) // _PIECE_SAMPLES + 1)
            scatter = np.median(np.abs(excess[few]) / np.sqrt(expected[few]), axis=0) * _MAD_TO_SIGMA
            jump = single.jump * (1 - kept**2) / (1 - kept**3)
            noise = Noise(np.maximum(dispersion, 1.2 * scatter**2 * (span > 1)), jump)
            surprises = noise.surprise_over(self.threshold, excess, expected)
            for sample, region in self._hits(surprises):
                own, covered = Noise(*(x[region] for x in noise)), slice(sample * hop, sample * hop + span)
                yield Hit(surprises[sample, region], slice(*covered.indices(shots)[:2]), slice(None), region, own)

    def _within_shots(self) -> Iterator[Hit]:
        shots, cycles, _ = self.counts.shape
        regions = self.sites.regions
        rates, drift = (
            _running(self.rates @ regions),
            (self.expected / (self.rates.sum(0) @ regions)).astype(np.float32),
        )
        step = max(1, _PIECE_SAMPLES // cycles)

        def windows(chosen: slice, span: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            starts, counts = np.unique(np.arange(0, cycles, span // 2).clip(max=cycles - span)), self.counts[chosen]
            sums = np.stack([counts[:, start : start + span].sum(1, dtype=np.float32) for start in starts], axis=1)
            expected = (rates[starts + span] - rates[starts]).astype(np.float32) * drift[chosen, None] + 1e-9
            expected = expected.reshape(-1, regions.shape[1])
            return starts, sums.reshape(len(expected), -1) @ regions - expected, expected

        for span in cycle_spans(cycles):
            noise = fit_noise(*windows(slice(None, None, max(1, shots * cycles // (2 * _FIT_SAMPLES))), span)[1:])
            for first in range(0, shots, step):
                starts, excess, expected = windows(slice(first, first + step), span)
                surprises = noise.surprise_over(self.threshold, excess, expected)
                for sample, region in self._hits(surprises):
                    shot, start = first + sample // len(starts), int(starts[sample % len(starts)])
                    own = Noise(*(values[region] for values in noise))
                    yield Hit(surprises[sample, region], slice(shot, shot + 1), slice(start, start + span), region, own)
