"""The chip's grid, and how density at a site answers an injection of quasiparticles."""

import math

import numpy as np

from qptorch.base import limits
from qptorch.base.errors import InputError
from qptorch.physics.coherence import QUIET_DENSITY
from qptorch.physics.field import Field

CHIP_MM = 40.0
THICKNESS_MM = 0.525
CELL_MM = CHIP_MM / 32
TRAPPING_PER_US = 0.05
RECOMBINATION_PER_US = 100.0
_SUBSTEPS = 4


def chip_grid(duration_us: float, chip_mm: float) -> tuple[np.ndarray, np.ndarray]:
    """Times 1 us apart that cover the duration, and cell centres along one side of the chip."""
    if not (0 < duration_us < math.inf and CELL_MM < chip_mm < math.inf):
        raise InputError(f"the duration ({duration_us} us) must be positive and the chip ({chip_mm} mm) over {CELL_MM}")
    steps, cells = math.ceil(duration_us) + 1, math.ceil(chip_mm / CELL_MM)
    limits.require_within("the field's byte size", 8 * steps * cells**2, limits.ARRAY_BYTES, "shorten the duration")
    return np.arange(float(steps)), (np.arange(cells) - (cells - 1) / 2) * CELL_MM


def evolve(injection_per_us: np.ndarray, t_us: np.ndarray, axis_mm: np.ndarray) -> Field:
    """Integrates dx/dt = -r x^2 - s x + g over the quiet density; g[t, y, x] holds from each time to the next."""
    excess = np.zeros_like(injection_per_us)
    dt = 1 / _SUBSTEPS
    decay = math.exp(-TRAPPING_PER_US * dt)
    # The exact solution without injection is x / (a + b x), which cannot go negative.
    a, b = 1 / decay, (1 - decay) / decay * RECOMBINATION_PER_US / TRAPPING_PER_US
    x, divisor = np.zeros((2, *excess.shape[1:]))
    for step, added in enumerate(injection_per_us[:-1] * dt, 1):
        for _ in range(_SUBSTEPS):
            x += added
            x /= np.add(np.multiply(x, b, out=divisor), a, out=divisor)
        excess[step] = x
    return Field(excess + QUIET_DENSITY, t_us=t_us, x_mm=axis_mm, y_mm=axis_mm)


def chip_around(xy_mm: np.ndarray) -> float:
    """The paper's chip, or a larger one if these qubits need it."""
    return max(CHIP_MM, 2 * float(np.abs(xy_mm).max()))
