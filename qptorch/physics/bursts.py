"""Synthetic bursts of many shapes, for training and testing sensors on more than one generator."""

import math

import numpy as np

from qptorch.base.errors import unknown_choice
from qptorch.physics.coherence import QUIET_DENSITY
from qptorch.physics.field import Field

SHAPES = ("spot", "spreading", "track", "pair", "heavy-tail", "plateau")


def synthetic_burst(shape: str, seed: int, t_us: np.ndarray, xy_mm: np.ndarray, strength: float = 1.0) -> Field:
    """A burst by site, with its onset, place, width, decay and peak drawn from wide ranges."""
    if shape not in SHAPES:
        raise unknown_choice("shape", shape, SHAPES)
    rng = np.random.default_rng([seed, SHAPES.index(shape)])
    excess = sum(_one_burst(shape, rng, t_us, xy_mm) for _ in range(2 if shape == "pair" else 1))
    return Field(QUIET_DENSITY + strength * excess, t_us=t_us, xy_mm=xy_mm)


def _one_burst(shape: str, rng: np.random.Generator, t_us: np.ndarray, xy_mm: np.ndarray) -> np.ndarray:
    def log_uniform(low: float, high: float) -> float:
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    offset = xy_mm - rng.uniform(xy_mm.min(0), xy_mm.max(0))
    width, decay_us, rise_us = log_uniform(1.5, 10), log_uniform(6, 50), log_uniform(0.2, 2)
    peak = log_uniform(4e-7, 4e-6) * (1 + (10 / width) ** 2)  # narrow bursts are dense, for a like total
    age = (t_us - rng.uniform(0, 0.7) * t_us[-1]).clip(min=0)[:, None]
    course = -np.expm1(-age / rise_us) * np.exp(-age / decay_us)
    if shape == "track":
        angle, half_length = rng.uniform(0, math.pi), rng.uniform(4, 15)
        direction = np.array([math.cos(angle), math.sin(angle)])
        offset = offset - (offset @ direction).clip(-half_length, half_length)[:, None] * direction
        width, peak = max(width / 2, 1.2), peak * 0.5
    squared = (offset**2).sum(1) / width**2
    if shape == "spreading":
        growth = 1 + age / log_uniform(5, 30)
        return 1.5 * peak * course * np.exp(-squared / (2 * growth)) / growth
    if shape == "heavy-tail":
        return peak * (age > 0) / (1 + 2 * age / decay_us) ** 1.5 / (1 + squared) ** 1.5
    if shape == "plateau":
        return 0.4 * peak * ((age > 0) & (age < decay_us)) * (squared < 2)
    return peak * course * np.exp(-squared / 2)
