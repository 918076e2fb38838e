"""The chip, its grid, and how density at a site answers an injection of quasiparticles."""

import functools
import math
from typing import ClassVar, Self

import numpy as np
import scipy.sparse
from pydantic import Field, NonNegativeFloat, PositiveFloat

from qptorch.base import limits, native
from qptorch.base.errors import InputError
from qptorch.base.settings import Settings
from qptorch.physics.coherence import QUIET_DENSITY, Transmon

CHIP_MM = 40.0
THICKNESS_MM = 0.525
CELL_MM = CHIP_MM / 32
TRAPPING_PER_US = 0.05
RECOMBINATION_PER_US = 100.0
_SUBSTEPS = 4  # of a microsecond


class ChipSettings(Settings):
    """What a hardware file may say of the square chip. docs/chips.md has the sources of the formulas."""

    centre_x_mm: float | None = None  # by default the middle of the qubits
    centre_y_mm: float | None = None
    chip_mm: PositiveFloat | None = None  # by default the paper's, or as wide as the qubits need
    trapping_per_us: float | None = Field(None, ge=0, le=1000)  # by default the usual, or none with gap engineering
    recombination_per_us: NonNegativeFloat = RECOMBINATION_PER_US
    gap_engineering: float = Field(1.0, ge=1)  # the factor by which it suppresses tunnelling
    unechoed_ns: NonNegativeFloat = 200.0  # of a cycle, in which a shifted frequency builds up a phase

    usual_ranges: ClassVar = {"chip_mm": (1.3, 1e3), "unechoed_ns": (2, 1e6), "trapping_per_us": (1e-6, 100)}


class Chip(ChipSettings):
    """With all else that a strike depends on."""

    gap_uev: PositiveFloat = Transmon().gap_uev
    frequency_mhz: PositiveFloat = Transmon().frequency_mhz

    @classmethod
    def under(cls, xy_mm: np.ndarray, settings: ChipSettings, transmon: Transmon) -> Self:
        middle = ((xy_mm.min(0) + xy_mm.max(0)) / 2).round(4) + 0.0  # as coordinates are rounded
        given = settings.centre_x_mm, settings.centre_y_mm
        x, y = (float(own if value is None else value) for own, value in zip(middle, given, strict=True))
        needed = 2 * float(np.abs(xy_mm - (x, y)).max())
        if needed > (side := settings.chip_mm or max(CHIP_MM, needed)) + 1e-3:
            raise InputError(f"the qubits need a chip of {needed:g} mm around ({x:g}, {y:g}), and chip_mm is {side:g}")
        place = {"centre_x_mm": x, "centre_y_mm": y, "chip_mm": side}
        return cls(**settings.model_dump() | place | transmon.model_dump(include={"gap_uev", "frequency_mhz"}))

    @property
    def centre_mm(self) -> np.ndarray:
        return np.array([self.centre_x_mm or 0.0, self.centre_y_mm or 0.0])

    @property
    def side_mm(self) -> float:
        return self.chip_mm or CHIP_MM

    def respond(self, injection_per_us: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """A field's density and its other noise, from the injection that the usual gap would get.

        The density is that of the quasiparticles which can tunnel. All of them shift the qubits' frequencies.
        """
        is_engineered, trapping = self.gap_engineering > 1, self.trapping_per_us
        trapping = (0 if is_engineered else TRAPPING_PER_US) if trapping is None else trapping
        injection_per_us = injection_per_us * (Chip.model_fields["gap_uev"].default / self.gap_uev)
        density = evolve(injection_per_us, trapping, self.recombination_per_us)
        if not is_engineered:
            return density.clip(max=1, out=density), {}
        half_phase = math.pi * self.frequency_mhz * (density - QUIET_DENSITY) * self.unechoed_ns / 1000
        # Only fresh quasiparticles have the energy to cross the step in the gap.
        fresh = evolve(injection_per_us, max(trapping, TRAPPING_PER_US), self.recombination_per_us) - QUIET_DENSITY
        tunnelling = (QUIET_DENSITY + fresh / self.gap_engineering).clip(max=1)
        return tunnelling, {"dephasing": np.sin(half_phase.clip(0, math.pi / 4)) ** 2}


def chip_grid(duration_us: float, chip_mm: float) -> tuple[np.ndarray, np.ndarray]:
    """Times 1 us apart that cover the duration, and cell centres along one side of the chip."""
    if not (0 < duration_us < math.inf and CELL_MM < chip_mm < math.inf):
        raise InputError(f"the duration ({duration_us} us) must be positive and the chip ({chip_mm} mm) over {CELL_MM}")
    steps, cells = math.ceil(duration_us) + 1, math.ceil(chip_mm / CELL_MM)
    limits.require_within("the field's byte size", 8 * steps * cells**2, limits.ARRAY_BYTES, "shorten the duration")
    return np.arange(float(steps)), (np.arange(cells) - (cells - 1) / 2) * CELL_MM


def evolve(
    injection_per_us: np.ndarray, trapping: float = TRAPPING_PER_US, recombination: float = RECOMBINATION_PER_US
) -> np.ndarray:
    """Integrates dx/dt = -r x^2 - s x + g over the quiet density; g[t, ...] holds from each time to the next."""
    values, decay = np.divide(injection_per_us, _SUBSTEPS, order="C"), math.exp(-trapping / _SUBSTEPS)
    # The exact solution without injection is x / (a + b x), which cannot go negative.
    a, b = 1 / decay, (1 - decay) / decay * recombination / trapping if decay < 1 else recombination / _SUBSTEPS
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
