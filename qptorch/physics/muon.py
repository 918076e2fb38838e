"""Surrogate muon strikes. They stand in for G4CMP simulations, and on purpose do not follow the decoder's model."""

import math

import numpy as np
import scipy.stats

from qptorch.base.errors import InputError, require_count
from qptorch.physics.chip import CHIP_MM, THICKNESS_MM, chip_grid, evolve
from qptorch.physics.field import Field

MOST_PROBABLE_KEV = 153.0
LANDAU_WIDTH_KEV = 9.4
LARGEST_DEPOSIT_KEV = 3000.0  # faster knock-on electrons leave the chip; this puts the mean near 200 keV
ABSORPTION_US = 2.0
# Fitted by scripts/calibrate_strikes.py.
SPREAD_MM = 7.0  # the median; a strike's own is within a factor e of it, which skews the ensemble as the paper's is
YIELD_MM2_PER_KEV = 7.3e-6

_TRACK_POINTS = 8
_LANDAU_MODE = -0.22278


def muon_strike(
    seed: int,
    *,
    duration_us: float = 110.0,
    onset_us: float = 0.0,
    xy_mm: tuple[float, float] | None = None,
    energy_kev: float | None = None,
    spread_mm: float | None = None,
    chip_mm: float = CHIP_MM,
) -> Field:
    """A surrogate strike on a square chip centred on the origin. The seed draws whatever is not given.

    >>> muon_strike(1, duration_us=50).density.shape
    (51, 32, 32)
    """
    spread_mm = SPREAD_MM * spread_factor(seed) if spread_mm is None else spread_mm
    return surrogate_strike(seed, duration_us, onset_us, xy_mm, energy_kev, chip_mm, spread_mm, YIELD_MM2_PER_KEV)


def spread_factor(seed: int) -> float:
    return math.exp(np.random.default_rng([require_count("seed", seed, 0), 1]).uniform(-1, 1))


def draw_track(rng: np.random.Generator, chip_mm: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The middle of the track, its extent across the chip's face, and the deposit in keV."""
    middle = rng.uniform(-chip_mm / 2, chip_mm / 2, 2)
    cos_zenith = (1 - rng.random()) ** 0.25  # cos^2 intensity through a flat chip: cos^3 sin
    azimuth = rng.uniform(0, 2 * math.pi)
    extent = THICKNESS_MM * math.tan(math.acos(cos_zenith)) * np.array([math.cos(azimuth), math.sin(azimuth)])
    # SciPy's Landau variable, rescaled to the physicists' lambda.
    scale, shift = math.pi / 2, math.log(math.pi / 2)
    width = LANDAU_WIDTH_KEV / cos_zenith
    mode = MOST_PROBABLE_KEV / cos_zenith - width * math.log(cos_zenith)
    top = scipy.stats.landau.cdf(LARGEST_DEPOSIT_KEV / LANDAU_WIDTH_KEV, shift, scale)
    landau = scipy.stats.landau.ppf(rng.uniform(1e-9, top), shift, scale)
    return middle, extent, mode + width * (landau - _LANDAU_MODE)


def surrogate_strike(
    seed: int,
    duration_us: float,
    onset_us: float,
    xy_mm: tuple[float, float] | None,
    energy_kev: float | None,
    chip_mm: float,
    spread_mm: float,
    yield_mm2_per_kev: float,
) -> Field:
    t_us, axis_mm = chip_grid(duration_us, chip_mm)
    rng = np.random.default_rng(require_count("seed", seed, 0))
    middle, extent, deposit_kev = draw_track(rng, chip_mm)
    middle = middle if xy_mm is None else np.asarray(xy_mm, float)
    deposit_kev = deposit_kev if energy_kev is None else energy_kev
    if not (0 <= deposit_kev < math.inf and 0 <= onset_us < math.inf and np.isfinite(middle).all()):
        raise InputError("a strike needs a finite position, and an energy and onset that are finite and not negative")
    if not 0 < spread_mm < math.inf:
        raise InputError(f"the spread must be a positive number of millimetres, not {spread_mm}")
    speed_mm_per_us = rng.uniform(5, 9)
    track = middle + np.linspace(-0.5, 0.5, _TRACK_POINTS)[:, None] * extent

    injection = np.zeros((len(t_us), len(axis_mm), len(axis_mm)))
    for x, y in track:
        distance = np.hypot(axis_mm - x, (axis_mm - y)[:, None])
        footprint = np.exp(-distance / spread_mm) / (2 * math.pi * spread_mm**2)
        since_arrival = t_us[:, None, None] - onset_us - distance / speed_mm_per_us
        left_before, left_after = (np.exp(-(since_arrival + dt).clip(min=0) / ABSORPTION_US) for dt in (0, 1))
        injection += footprint * (left_before - left_after)
    return evolve(injection * (yield_mm2_per_kev * deposit_kev / _TRACK_POINTS), t_us, axis_mm)
