"""Intervals and tail bounds."""

from typing import NamedTuple

import numpy as np
import scipy.special

Z_95 = 1.959964


class Estimate(NamedTuple):
    """With a 95% interval. A value of zero leaves only the upper bound."""

    value: float
    low: float
    high: float

    def times(self, factor: float) -> "Estimate":
        return Estimate(*(factor * each for each in self))


def wilson_interval(failures: int, shots: int) -> tuple[float, float]:
    """95%."""
    centre, total = failures + Z_95**2 / 2, shots + Z_95**2
    half = Z_95 * (failures * (shots - failures) / max(shots, 1) + Z_95**2 / 4) ** 0.5
    return max((centre - half) / total, 0.0), min((centre + half) / total, 1.0)


def rate_text(failures: int, shots: int) -> str:
    low, high = wilson_interval(failures, shots)
    return f"{failures / shots:.4f} [{low:.4f}, {high:.4f}]" if shots else "no shots"


def surprise_of(count: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """A Poisson count reaches `count` with probability below exp(-surprise). Zero at or under the mean."""
    return scipy.special.kl_div(np.maximum(count, mean), mean)


def count_with_surprise(mean: np.ndarray, surprise: np.ndarray | float) -> np.ndarray:
    """Inverts `surprise_of` by Newton's method, from above."""
    count = mean + surprise + np.sqrt(2 * mean * surprise)
    for _ in range(12):
        count = (surprise + count - mean) / np.log(count / mean)
    return count
