"""G4CMP phonon hit files as fields."""

import numpy as np

from qptorch.base.errors import InputError
from qptorch.files.atomic import PathLike
from qptorch.files.tables import read_table
from qptorch.physics.chip import CELL_MM, CHIP_MM, THICKNESS_MM, chip_grid, evolve
from qptorch.physics.coherence import Transmon
from qptorch.physics.field import Field

HEADER = [
    "Run ID", "Event ID", "Track ID", "Particle Name", "Start Energy [eV]", "Start X [m]", "Start Y [m]",
    "Start Z [m]", "Start Time [ns]", "Energy Deposited [eV]", "Track Weight", "End X [m]", "End Y [m]", "End Z [m]",
    "Final Time [ns]",
]  # fmt: skip
COOPER_PAIRS_PER_UM3 = 4e6
ELECTRODE_UM3 = 1000.0
_TOP_FACE_TOLERANCE_MM = 1e-3


def fields_from_hits(
    path: PathLike,
    *,
    duration_us: float,
    electrode_um3: float = ELECTRODE_UM3,
    chip_mm: float = CHIP_MM,
    thickness_mm: float = THICKNESS_MM,
) -> dict[tuple[int, int], Field]:
    """One field for each (run, event). Each grid cell is one electrode of the given volume."""
    if not electrode_um3 > 0:
        raise InputError(f"the electrode's volume must be positive, not {electrode_um3}")
    hits = read_table(path, dict.fromkeys(HEADER[:2] + HEADER[9:], ()), HEADER)
    events, (energy_ev, weight, x_m, y_m, z_m, time_ns) = hits[:, :2].astype(np.int64), hits[:, 2:].T
    if (energy_ev < 0).any() or (weight < 0).any() or (time_ns < 0).any():
        raise InputError(f"{path} has a hit with a negative energy, weight or time")
    on_top = np.abs(z_m * 1e3 - thickness_mm / 2) < _TOP_FACE_TOLERANCE_MM
    if not on_top.any():
        raise InputError(f"{path} has no hit on the top face, z = {thickness_mm / 2:g} mm; check the chip's thickness")
    reach_mm = np.abs([x_m[on_top], y_m[on_top]]).max() * 1e3
    if reach_mm > chip_mm / 2 + _TOP_FACE_TOLERANCE_MM:
        raise InputError(f"{path} has a hit {reach_mm:g} mm from the centre, off a chip of {chip_mm:g} mm")

    t_us, axis_mm = chip_grid(duration_us, chip_mm)
    density = weight * energy_ev / (Transmon().gap_uev * 1e-6) / (COOPER_PAIRS_PER_UM3 * electrode_um3)
    cell_edges = np.append(axis_mm - CELL_MM / 2, axis_mm[-1] + CELL_MM / 2)
    places = np.stack([time_ns * 1e-3, *np.clip([y_m * 1e3, x_m * 1e3], cell_edges[0], cell_edges[-1])], axis=1)
    fields = {}
    for run, event in np.unique(events, axis=0).tolist():
        chosen = on_top & (events == (run, event)).all(1)
        bins = [np.append(t_us, t_us[-1] + 1), cell_edges, cell_edges]
        injection = np.histogramdd(places[chosen], bins, weights=density[chosen])[0]
        fields[run, event] = Field(evolve(injection), t_us=t_us, x_mm=axis_mm, y_mm=axis_mm)
    return fields
