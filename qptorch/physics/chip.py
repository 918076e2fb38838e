"""The chip's grid, and how density at a site answers an injection of quasiparticles."""

import math

import numpy as np

from qptorch.base import limits
from qptorch.base.errors import InputError
from qptorch.physics.coherence import QUIET_DENSITY

CHIP_MM = 40.0
THICKNESS_MM = 0.525
CELL_MM = CHIP_MM / 32
TRAPPING_PER_US = 0.05
RECOMBINATION_PER_US = 100.0
_SUBSTEP_DOUBLINGS = 2


def chip_grid(duration_us: float, chip_mm: float) -> tuple[np.ndarray, np.ndarray]:
    """Times 1 us apart that cover the duration, and cell centres along one side of the chip."""
    if not (0 < duration_us < math.inf and CELL_MM < chip_mm < math.inf):
        raise InputError(f"the duration ({duration_us} us) must be positive and the chip ({chip_mm} mm) over {CELL_MM}")
    steps, cells = math.ceil(duration_us) + 1, math.ceil(chip_mm / CELL_MM)
    limits.require_within("the field's byte size", 8 * steps * cells**2, limits.ARRAY_BYTES, "shorten the duration")
    return np.arange(float(steps)), (np.arange(cells) - (cells - 1) / 2) * CELL_MM


def evolve(injection_per_us: np.ndarray) -> np.ndarray:
    """Integrates dx/dt = -r x^2 - s x + g over the quiet density; g[t, ...] holds from each time to the next."""
    density, dt = np.zeros_like(injection_per_us), 1 / 2**_SUBSTEP_DOUBLINGS
    decay = math.exp(-TRAPPING_PER_US * dt)
    # The exact solution without injection is x / (a + b x), which cannot go negative.
    a, b = 1 / decay, (1 - decay) / decay * RECOMBINATION_PER_US / TRAPPING_PER_US
    # A substep adds g dt and then decays. That is x -> (p x + q) / (r x + s), and two of those make one of that form.
    q = injection_per_us[:-1] * dt
    p, r, s = 1.0, b, a + b * q
    for _ in range(_SUBSTEP_DOUBLINGS):
        cross, trace = q * r, p + s
        p, q, r, s = p * p + cross, q * trace, r * trace, s * s + cross
    for x, following, *step in zip(density, density[1:], p, q, r, s, strict=False):  # type: ignore[call-overload]
        np.divide(step[0] * x + step[1], step[2] * x + step[3], out=following)
    return density + QUIET_DENSITY


def cells_around(sites_mm: np.ndarray, axis_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The centres [cells, 2] that the sites lie between, then each site's four of them, and their weights."""
    steps = np.interp(sites_mm, axis_mm, np.arange(len(axis_mm)))
    lower = steps.astype(int).clip(max=len(axis_mm) - 2)
    corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[:, None]
    cells, places = np.unique((lower + corners) @ [1, len(axis_mm)], return_inverse=True)
    centres = axis_mm[np.c_[cells % len(axis_mm), cells // len(axis_mm)]]
    return centres, places.reshape(4, -1), (1 - np.abs(steps - lower - corners)).prod(2)


def chip_around(xy_mm: np.ndarray) -> float:
    """The paper's chip, or a larger one if these qubits need it."""
    return max(CHIP_MM, 2 * float(np.abs(xy_mm).max()))
