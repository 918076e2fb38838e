"""What a stretch of a recording looks like with no burst, learned from the stretch itself."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.stats

from qptorch.base.statistics import surprise_of

BASELINE_BLOCKS = 17
_BLOCK_SHOTS = 256
_POOLING_SHOTS = 100  # with fewer shots than this, a detector mostly takes its site's rate
_ASSUMED_CLUMP, _ASSUMED_EVENTS = 3.0, 30  # detections come in clumps; this stands until data say otherwise
_OUTLIER_SURPRISE = 11.0
_MARGIN = 1.15


def cell_rates(counts: np.ndarray, detectors: np.ndarray) -> np.ndarray:
    """[cycles, sites] from counts [shots, cycles, sites] and the number of detectors in each cell."""
    totals, shots = counts.sum(0, dtype=float), len(counts)
    by_site = (totals.sum(0) + 0.5) / (shots * detectors.sum(0))
    return (totals + _POOLING_SHOTS * by_site * detectors) / (shots + _POOLING_SHOTS)


def block_shots(shots: int) -> int:
    return int(np.clip(shots // (2 * BASELINE_BLOCKS), 1, _BLOCK_SHOTS))


def drifting_mean(counts: np.ndarray) -> np.ndarray:
    """[shots, columns]: a running median of block means. It follows slow drift, and ignores a burst."""
    shots, mean = len(counts), counts.mean(0)
    size = max(block_shots(shots), int(np.ceil(20 / max(np.median(mean), 1e-9))))  # a median needs full blocks
    if (blocks := shots // size) < 5:
        return np.broadcast_to(mean.clip(min=0.5 / shots), counts.shape)
    edges = np.linspace(0, shots, blocks + 1).astype(int)
    centres, means = (edges[:-1] + edges[1:]) / 2, np.add.reduceat(counts, edges[:-1]) / np.diff(edges)[:, None]
    columns, ends = [], min(blocks, BASELINE_BLOCKS)
    for series in means.T:
        # Straight lines continue both ends, so that the median does not lag behind a trend there.
        lines = [scipy.stats.siegelslopes(series[part], centres[part]) for part in (slice(ends), slice(-ends, None))]
        steps = np.arange(1, BASELINE_BLOCKS) * size
        before, after = centres[0] - steps[::-1], centres[-1] + steps
        padded = np.concatenate([np.polyval(lines[0], before), series, np.polyval(lines[1], after)])
        smooth = scipy.ndimage.median_filter(padded, BASELINE_BLOCKS)
        columns.append(np.interp(np.arange(shots), np.concatenate([before, centres, after]), smooth))
    return np.maximum(np.array(columns).T, mean / 4 + 0.5 / shots)


class Noise(NamedTuple):
    """A count less its mean is taken as `jump` times a centred Poisson count, with variance `dispersion` x mean."""

    dispersion: np.ndarray
    jump: np.ndarray

    def surprise(self, excess: np.ndarray, expected: np.ndarray) -> np.ndarray:
        events = self.dispersion * expected / self.jump**2
        return surprise_of(events + excess / self.jump, events)

    def surprise_over(self, least: float, excess: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """Zero where it cannot reach `least`. A Gaussian's surprise is never smaller, and rules out nearly all."""
        surprises = np.zeros(excess.shape, np.float32)
        if len(
            (
                places := np.nonzero(
                    excess * np.abs(excess) > expected * (2 * least * self.dispersion).astype(np.float32)
                )
            )[0]
        ):
            surprises[places] = Noise(*(x[places[1]] for x in self)).surprise(excess[places], expected[places])
        return surprises


def fit_noise(excess: np.ndarray, expected: np.ndarray) -> Noise:
    """Matches variance and skewness for each column of [samples, columns], without the samples that are bursts."""
    noise = Noise(*np.full((2, excess.shape[1]), _ASSUMED_CLUMP))
    for _ in range(3):
        kept = noise.surprise_over(_OUTLIER_SURPRISE, excess, expected) < _OUTLIER_SURPRISE
        prior = np.maximum(_ASSUMED_EVENTS, 5 * expected.mean(0))
        kept_excess = excess * kept
        squares = kept_excess * kept_excess
        second = squares.sum(0, dtype=float) + prior * _ASSUMED_CLUMP
        third = (squares * kept_excess).sum(0, dtype=float) + prior * _ASSUMED_CLUMP**2
        dispersion = second / ((expected * kept).sum(0, dtype=float) + prior)
        noise = Noise(
            _MARGIN * dispersion, _MARGIN * np.maximum(third / second, np.minimum(dispersion, _ASSUMED_CLUMP))
        )
    return noise
