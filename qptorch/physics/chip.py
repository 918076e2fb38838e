"""The chip's grid, and how density at a site answers an injection of quasiparticles."""

import functools
import math

import numpy as np
import scipy.sparse

from qptorch.base import limits, native
from qptorch.base.errors import InputError
from qptorch.physics.coherence import QUIET_DENSITY

CHIP_MM = 40.0
THICKNESS_MM = 0.525
CELL_MM = CHIP_MM / 32
TRAPPING_PER_US = 0.05
RECOMBINATION_PER_US = 100.0
_SUBSTEPS = 4  # of a microsecond


def chip_grid(duration_us: float, chip_mm: float) -> tuple[np.ndarray, np.ndarray]:
    """Times 1 us apart that cover the duration, and cell centres along one side of the chip."""
    if not (0 < duration_us < math.inf and CELL_MM < chip_mm < math.inf):
        raise InputError(f"the duration ({duration_us} us) must be positive and the chip ({chip_mm} mm) over {CELL_MM}")
    steps, cells = math.ceil(duration_us) + 1, math.ceil(chip_mm / CELL_MM)
    limits.require_within("the field's byte size", 8 * steps * cells**2, limits.ARRAY_BYTES, "shorten the duration")
    return np.arange(float(steps)), (np.arange(cells) - (cells - 1) / 2) * CELL_MM


def evolve(injection_per_us: np.ndarray) -> np.ndarray:
    """Integrates dx/dt = -r x^2 - s x + g over the quiet density; g[t, ...] holds from each time to the next."""
    values, decay = np.divide(injection_per_us, _SUBSTEPS, order="C"), math.exp(-TRAPPING_PER_US / _SUBSTEPS)
    # The exact solution without injection is x / (a + b x), which cannot go negative.
    a, b = 1 / decay, (1 - decay) / decay * RECOMBINATION_PER_US / TRAPPING_PER_US
    if kernels := native.kernels():
        kernels.evolve_density(values.reshape(len(values), -1), _SUBSTEPS, a, b)
    else:
        density = np.zeros_like(values[0])
        for time, injected in enumerate(values.copy()):
            values[time] = density
            for _ in range(_SUBSTEPS):
                density = (density + injected) / (a + b * (density + injected))
    values += QUIET_DENSITY
    return values


def cells_around(sites_mm: np.ndarray, axis_mm: np.ndarray) -> tuple[np.ndarray, scipy.sparse.csr_array]:
    """The centres [cells, 2] that the sites lie between, and the weights [sites, cells] that interpolate them."""
    return _cells_around(np.asarray(sites_mm, float).tobytes(), axis_mm.tobytes())


@functools.lru_cache(4)  # every strike of a sweep asks for the same
def _cells_around(sites: bytes, axis: bytes) -> tuple[np.ndarray, scipy.sparse.csr_array]:
    axis_mm = np.frombuffer(axis)
    steps = np.interp(np.frombuffer(sites).reshape(-1, 2), axis_mm, np.arange(len(axis_mm)))
    lower = steps.astype(int).clip(max=len(axis_mm) - 2)
    corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[:, None]
    cells, places = np.unique((lower + corners) @ [1, len(axis_mm)], return_inverse=True)
    weights, owners = (1 - np.abs(steps - lower - corners)).prod(2), np.tile(np.arange(len(steps)), len(corners))
    centres = axis_mm[np.c_[cells % len(axis_mm), cells // len(axis_mm)]]
    return centres, scipy.sparse.csr_array((weights.ravel(), (owners, places.ravel())))


def chip_around(xy_mm: np.ndarray) -> float:
    """The paper's chip, or a larger one if these qubits need it."""
    return max(CHIP_MM, 2 * float(np.abs(xy_mm).max()))
