"""A few numbers that describe the strongest burst in a density."""

import math
from typing import NamedTuple

import numpy as np

from qptorch.physics.coherence import QUIET_DENSITY

_ONSET_SHARE = 0.3  # of the peak of the summed excess
_CORE_SHARE = 0.5  # of the most exposed qubit's dose


class Burst(NamedTuple):
    """With no strike, every number is NaN. So is the decay time, if the density has not begun to fall."""

    struck: bool
    onset_us: float = math.nan
    x_mm: float = math.nan
    y_mm: float = math.nan
    peak_density: float = math.nan
    decay_us: float = math.nan


def describe_burst(density: np.ndarray, t_us: np.ndarray, xy_mm: np.ndarray) -> Burst:
    """From one shot's density [cycles, qubits]."""
    excess = (density.astype(float) - QUIET_DENSITY * (1 + 1e-6)).clip(min=0)
    if not excess.any():
        return Burst(False)
    total = excess.sum(1)
    top = int(total.argmax())
    low = np.flatnonzero(total < _ONSET_SHARE * total[top])
    onset, end = low[low < top].max(initial=-1) + 1, low[low > top].min(initial=len(total))
    dose = excess[onset:end].sum(0)
    x_mm, y_mm = np.average(xy_mm, axis=0, weights=(dose - _CORE_SHARE * dose.max()).clip(min=0))
    tail = slice(top, end + 1)
    rate = -np.polyfit(t_us[tail], np.log(total[tail] + 1e-30), 1)[0] if len(set(t_us[tail])) > 2 else 0
    numbers = t_us[onset], x_mm, y_mm, density.max(), 1 / rate if rate > 0 else math.nan
    return Burst(True, *map(float, numbers))
