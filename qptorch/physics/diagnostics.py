"""A few numbers that describe the strongest burst in a shot's estimates."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qptorch.physics.coherence import QUIET_DENSITY
from qptorch.physics.kinds import RELAXATION, rate_of

_ONSET_SHARE = 0.3  # of the peak of the summed excess
_CORE_SHARE = 0.5  # of the most exposed qubit's dose


class _Numbers(NamedTuple):
    struck: bool
    onset_us: float = math.nan
    x_mm: float = math.nan
    y_mm: float = math.nan
    peak_density: float = math.nan
    decay_us: float = math.nan


class Burst(_Numbers):
    """With no strike, every number is NaN. So is the decay time, if the burst has not begun to fall.

    `kind` and `strength`, at that kind's height, are no items, so that the six others still unpack.
    """

    kind: str = ""
    strength: float = math.nan

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, kind={self.kind!r}, strength={self.strength})"


def describe_burst(
    density: np.ndarray,
    t_us: np.ndarray,
    xy_mm: np.ndarray,
    noise: Mapping[str, np.ndarray] | None = None,
    expected_faults: Mapping[str, np.ndarray] | None = None,
) -> Burst:
    """From one shot's strengths [cycles, qubits]. `expected_faults` are for a unit of density, or of rate."""
    strengths = {RELAXATION: density, **(noise or {})}
    rates = {kind: rate_of(kind, values.astype(float)) for kind, values in (noise or {}).items()}
    rates[RELAXATION] = (density.astype(float) - QUIET_DENSITY * (1 + 1e-6)).clip(min=0)
    # Squares, so that a strong local burst outweighs a faint haze over the whole chip.
    kind = max(rates, key=lambda kind: ((rates[kind] * (expected_faults[kind] if expected_faults else 1)) ** 2).sum())
    excess = rates[kind] * (expected_faults[kind] > 0 if expected_faults and kind != RELAXATION else 1)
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
    burst = Burst(True, *map(float, (t_us[onset], x_mm, y_mm, density.max(), 1 / rate if rate > 0 else math.nan)))
    # One site's estimate is noisy, so it is averaged while the burst is at its height. A density has a sharp centre.
    is_high = total >= _CORE_SHARE * total[top]
    core = np.outer(is_high, dose >= _CORE_SHARE * dose.max()) & (excess > 0)
    strength = density[is_high].mean(0).max() if kind == RELAXATION else strengths[kind][core].mean()
    burst.kind, burst.strength = kind, float(strength)
    return burst
