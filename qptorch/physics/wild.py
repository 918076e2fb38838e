"""Synthetic bursts of every kind of noise: on single qubits or a region, sudden or there from the start."""

import math
from typing import Literal

import numpy as np

from qptorch.base.errors import InputError
from qptorch.physics.coherence import QUIET_DENSITY
from qptorch.physics.diffusion import qubit_spacing_mm
from qptorch.physics.field import Field
from qptorch.physics.kinds import KINDS, RELAXATION, rate_of

WILD_KINDS = (RELAXATION, *KINDS, "defect")  # a defect depolarises: relaxation and dephasing together
Extent = Literal["qubit", "region"]
Course = Literal["decaying", "lasting"]
_DENSITY_FOR_A_RATE = 2.5e-5  # about one decay in a cycle of the default hardware
_RATES = {"qubit": (0.1, 4.0), "region": (0.02, 1.2)}
_GATE_SHARE = 0.15  # of those, in a region, where every qubit of every gate adds


def wild_burst(
    kind: str,
    seed: int,
    t_us: np.ndarray,
    sites_mm: np.ndarray,
    *,
    extent: Extent | None = None,
    course: Course | None = None,
    onset_us: float | None = None,
    xy_mm: tuple[float, float] | None = None,
    spread_mm: float | None = None,
    strength: float | None = None,
) -> Field:
    """The seed draws whatever is not given. docs/strikes.md has the ranges."""
    main = RELAXATION if kind == "defect" else kind
    limit = 1.0 if main == RELAXATION else KINDS[main].limit
    if strength is not None and not 0 <= strength <= limit:
        raise InputError(f"the strength of a burst of {kind} is from 0 to {limit:g}, not {strength}")
    place, time, size = np.random.default_rng([seed, WILD_KINDS.index(kind), 1]).spawn(3)
    is_local = size.random() < (0.85 if kind in ("defect", "leakage") else 0.3) and spread_mm is None
    extent = extent or ("qubit" if is_local else "region")
    rate = _log_uniform(size, *_RATES[extent])
    if main != RELAXATION and KINDS[main].acts_on == "gates" and extent == "region":
        rate *= _GATE_SHARE
    if strength is not None:
        rate = strength / _DENSITY_FOR_A_RATE if main == RELAXATION else float(rate_of(main, np.array(strength)))
    heights = _qubits(place, sites_mm, xy_mm) if extent == "qubit" else _region(place, sites_mm, xy_mm, spread_mm)
    rates = {main: rate * np.outer(_course(time, t_us, course, onset_us), heights)}
    if kind == "defect":
        rates["dephasing"] = rates[main] / 2
    density = np.minimum(QUIET_DENSITY + _DENSITY_FOR_A_RATE * rates.pop(RELAXATION, 0 * rates[main]), 1)
    noise = {name: -KINDS[name].limit * np.expm1(-values) for name, values in rates.items()}
    return Field(density, t_us=t_us, xy_mm=sites_mm, noise=noise)


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _qubits(rng: np.random.Generator, sites_mm: np.ndarray, xy_mm: tuple[float, float] | None) -> np.ndarray:
    heights = np.zeros(len(sites_mm))
    if xy_mm is None:
        heights[rng.integers(len(sites_mm), size=rng.integers(1, 7))] = 1
    else:
        heights[np.linalg.norm(sites_mm - xy_mm, axis=1).argmin()] = 1
    return heights


def _region(
    rng: np.random.Generator, sites_mm: np.ndarray, xy_mm: tuple[float, float] | None, spread_mm: float | None
) -> np.ndarray:
    """A disc or a Gaussian, cut off at three radii."""
    centre, radius_mm = rng.uniform(sites_mm.min(0), sites_mm.max(0)), _log_uniform(rng, 1.2, 5)
    distance = np.linalg.norm(sites_mm - (centre if xy_mm is None else xy_mm), axis=1)
    distance /= spread_mm or radius_mm * qubit_spacing_mm(sites_mm)
    return (distance <= 1) * 1.0 if rng.random() < 0.6 else np.exp(-(distance**2)) * (distance < 3)


def _course(rng: np.random.Generator, t_us: np.ndarray, course: Course | None, onset_us: float | None) -> np.ndarray:
    start = rng.uniform(0, 0.7) * t_us[-1] * (rng.random() < 0.6)
    length_us, draw = _log_uniform(rng, 6, 60), rng.random()
    age = t_us - (start if onset_us is None else onset_us)
    if course == "decaying" or (course is None and draw < 0.25):
        return (age >= 0) * np.exp(-age.clip(min=0) / length_us)
    return (age >= 0) * (age < (length_us if course is None and draw < 0.6 else np.inf)) * 1.0
