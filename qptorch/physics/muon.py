"""Surrogate muon strikes. They stand in for G4CMP simulations, and on purpose do not follow the decoder's model."""

import functools
import math
import warnings
from collections.abc import Mapping

import numpy as np
import scipy.stats

from qptorch.base.errors import InputError, doubt_unit, require_count
from qptorch.physics.chip import THICKNESS_MM, Chip, cells_around, chip_grid
from qptorch.physics.field import Field

MOST_PROBABLE_KEV = 153.0
LANDAU_WIDTH_KEV = 9.4
LARGEST_DEPOSIT_KEV = 3000.0  # faster knock-on electrons leave the chip; this puts the mean near 200 keV
ABSORPTION_US = 2.0
# Fitted by scripts/calibrate_strikes.py.
SPREAD_MM = 7.0  # the median; a strike's own is within a factor e of it, which skews the ensemble as the paper's is
YIELD_MM2_PER_KEV = 7.3e-6

_TRACK_POINTS = 8
_RAREST_TAIL = 1e-3
_LANDAU_SCALE = math.log(math.pi / 2), math.pi / 2  # to the physicists' lambda
_LANDAU_MODE = -0.22278


def muon_strike(
    seed: int,
    *,
    duration_us: float = 110.0,
    onset_us: float = 0.0,
    xy_mm: tuple[float, float] | None = None,
    energy_kev: float | None = None,
    spread_mm: float | None = None,
    chip_mm: float | None = None,
    chip: Mapping[str, float] | None = None,
) -> Field:
    """A surrogate strike on a square chip, by default of 40 mm around the origin. The seed draws what is not given.

    `chip` describes another, and is most simply a `FaultModel`'s `chip`. docs/chips.md lists its settings.

    The `Field` is by grid: float64 [times 1 us apart, y, x].

    >>> muon_strike(1, duration_us=50).density.shape
    (51, 32, 32)
    """
    own = Chip.parse({**(chip or {}), **({} if chip_mm is None else {"chip_mm": chip_mm})}, "chip")
    return surrogate_strike(seed, duration_us, onset_us, xy_mm, energy_kev, own, spread_mm)


def important_draw(seed: int, chip: Chip, sites_mm: np.ndarray) -> tuple[tuple[float, float], float, float]:
    """A place and a quantile of the deposit that favour harmful strikes, and the weight that undoes the favour.

    Half of the places lie over the qubits, and half of the quantiles are uniform in the logarithm of their tail.
    The other halves are as in nature, so no weight is above 4.
    """
    rng, chip_mm, sites_mm = np.random.default_rng([seed, 2]), chip.side_mm, sites_mm - chip.centre_mm
    edges = np.full(2, -chip_mm / 2), np.full(2, chip_mm / 2)
    low, high = np.maximum(sites_mm.min(0) - 1, edges[0]), np.minimum(sites_mm.max(0) + 1, edges[1])
    place = rng.uniform(*((low, high) if rng.random() < 0.5 else edges))
    tail = _RAREST_TAIL ** rng.random() if rng.random() < 0.5 else 1 - rng.random()
    by_place = ((low <= place) & (place <= high)).all() * chip_mm**2 / (high - low).prod()
    by_tail = (tail >= _RAREST_TAIL) / (tail * -math.log(_RAREST_TAIL))
    x_mm, y_mm = place + chip.centre_mm
    return (x_mm, y_mm), 1 - tail, float(4 / (1 + by_place) / (1 + by_tail))


def spread_factor(seed: int) -> float:
    return math.exp(np.random.default_rng([require_count("seed", seed, 0), 1]).uniform(-1, 1))


def draw_track(
    rng: np.random.Generator, chip_mm: float, quantile: float | None = None
) -> tuple[np.ndarray, np.ndarray, float]:
    """The middle of the track, its extent across the chip's face, and the deposit in keV."""
    middle = rng.uniform(-chip_mm / 2, chip_mm / 2, 2)
    cos_zenith = (1 - rng.random()) ** 0.25  # cos^2 intensity through a flat chip: cos^3 sin
    azimuth = rng.uniform(0, 2 * math.pi)
    extent = THICKNESS_MM * math.tan(math.acos(cos_zenith)) * np.array([math.cos(azimuth), math.sin(azimuth)])
    width = LANDAU_WIDTH_KEV / cos_zenith
    mode = MOST_PROBABLE_KEV / cos_zenith - width * math.log(cos_zenith)
    drawn = rng.random()
    share = 1e-9 + (_landau_top() - 1e-9) * (drawn if quantile is None else quantile)
    return middle, extent, mode + width * (scipy.stats.landau.ppf(share, *_LANDAU_SCALE) - _LANDAU_MODE)


@functools.cache
def _landau_top() -> float:
    return scipy.stats.landau.cdf(LARGEST_DEPOSIT_KEV / LANDAU_WIDTH_KEV, *_LANDAU_SCALE)


def surrogate_strike(
    seed: int,
    duration_us: float,
    onset_us: float,
    xy_mm: tuple[float, float] | None,
    energy_kev: float | None,
    chip: Chip,
    spread_mm: float | None,
    yield_mm2_per_kev: float = YIELD_MM2_PER_KEV,
    quantile: float | None = None,
    sites_mm: np.ndarray | None = None,
) -> Field:
    """With `sites_mm`, the field is by site: the grid's values there, from only the cells around them."""
    spread_mm = SPREAD_MM * spread_factor(seed) if spread_mm is None else spread_mm
    chip_mm, centre_mm = chip.side_mm, chip.centre_mm
    t_us, axis_mm = chip_grid(duration_us, chip_mm)
    rng = np.random.default_rng(require_count("seed", seed, 0))
    middle, extent, deposit_kev = draw_track(rng, chip_mm, quantile)
    middle = middle if xy_mm is None else np.asarray(xy_mm, float) - centre_mm
    deposit_kev = deposit_kev if energy_kev is None else energy_kev
    if not (0 <= deposit_kev < math.inf and 0 <= onset_us < math.inf and np.isfinite(middle).all()):
        raise InputError("a strike needs a finite position, and an energy and onset that are finite and not negative")
    if not 0 < spread_mm < math.inf:
        raise InputError(f"the spread must be a positive number of millimetres, not {spread_mm}")
    doubt_unit("energy_kev", energy_kev, 0.9, 5e4)
    doubt_unit("spread_mm", spread_mm, 0.05, 200)
    if onset_us > t_us[-1]:
        warnings.warn(
            f"onset_us is {onset_us:g}, after the field's end at {t_us[-1]:g} us; check the unit", stacklevel=3
        )
    if np.abs(middle).max() > 10 * chip_mm:
        warnings.warn(f"xy_mm is {xy_mm}, far off a chip of {chip_mm:g} mm; check the unit", stacklevel=3)
    speed_mm_per_us = rng.uniform(5, 9)
    track = middle + np.linspace(-0.5, 0.5, _TRACK_POINTS)[:, None] * extent

    if sites_mm is None:
        cells_mm = np.stack(np.meshgrid(axis_mm, axis_mm), axis=2).reshape(-1, 2)
    else:
        cells_mm, weights = cells_around(sites_mm - centre_mm, axis_mm)
    distance = np.hypot(*(cells_mm.T[:, None] - track.T[..., None]))
    footprint, arrival_us = (
        np.exp(-distance / spread_mm) / (2 * math.pi * spread_mm**2),
        onset_us + distance / speed_mm_per_us,
    )
    # Before the first phonon arrives nothing happens, and after the last all of them fade alike.
    first, last = (min(int(time), len(t_us) - 1) for time in (onset_us, arrival_us.max() + 1))
    since_arrival = np.arange(first, last + 2.0)[:, None, None] - arrival_us
    left = (footprint * np.exp(-since_arrival.clip(min=0) / ABSORPTION_US)).sum(1)
    left *= yield_mm2_per_kev * deposit_kev / _TRACK_POINTS
    injection = np.zeros((len(t_us), len(cells_mm)))
    injection[first : last + 1] = left[:-1] - left[1:]
    np.outer(np.exp(-t_us[1 : len(t_us) - last] / ABSORPTION_US), injection[last], out=injection[last + 1 :])
    density, noise = chip.respond(injection)
    if sites_mm is None:
        return field_on_grid(chip, t_us, axis_mm, density, noise)
    noise = {kind: (weights @ values.T).T for kind, values in noise.items()}
    return Field((weights @ density.T).T, t_us=t_us, xy_mm=sites_mm, noise=noise)


def field_on_grid(
    chip: Chip, t_us: np.ndarray, axis_mm: np.ndarray, density: np.ndarray, noise: dict[str, np.ndarray]
) -> Field:
    shape, (x_mm, y_mm) = (len(t_us), len(axis_mm), -1), chip.centre_mm[:, None] + axis_mm
    noise = {kind: values.reshape(shape) for kind, values in noise.items()}
    return Field(density.reshape(shape), t_us=t_us, x_mm=x_mm, y_mm=y_mm, noise=noise)
