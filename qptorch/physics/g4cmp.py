"""G4CMP phonon hit files as fields."""

import warnings

import numpy as np

from qptorch.base.errors import InputError
from qptorch.files.atomic import PathLike
from qptorch.physics.chip import CELL_MM, CHIP_MM, THICKNESS_MM, Chip, chip_grid
from qptorch.physics.coherence import Transmon
from qptorch.physics.field import Field
from qptorch.physics.g4cmp_hits import HEADER, Hits, read_hits
from qptorch.physics.muon import field_on_grid

__all__ = ["HEADER", "fields_from_hits"]
COOPER_PAIRS_PER_UM3 = 4e6
ELECTRODE_UM3 = 1000.0
_FACE_TOLERANCE_MM = 1e-3


def fields_from_hits(
    path: PathLike,
    *,
    duration_us: float,
    electrode_um3: float = ELECTRODE_UM3,
    chip_mm: float = CHIP_MM,
    thickness_mm: float = THICKNESS_MM,
    top_z_mm: float | None = None,
    chip: Chip | None = None,
) -> dict[tuple[int, ...], Field]:
    """One field for each event, named as by `read_hits`. Each grid cell is one electrode of the given volume."""
    if not electrode_um3 > 0:
        raise InputError(f"the electrode's volume must be positive, not {electrode_um3}")
    if not thickness_mm > 0:
        raise InputError(f"the chip's thickness must be positive, not {thickness_mm}")
    hits, events = read_hits(path)
    top_z_mm = _top_face(path, hits, chip_mm, thickness_mm) if top_z_mm is None else top_z_mm
    if not (on_top := _on_face(hits, top_z_mm)).any():
        raise _no_top_face(path, hits, top_z_mm)
    reach_mm = np.abs([hits.x_mm[on_top], hits.y_mm[on_top]]).max()
    if reach_mm > chip_mm / 2 + _FACE_TOLERANCE_MM:
        raise InputError(f"{path} has a hit {reach_mm:g} mm from the centre, off a chip of {chip_mm:g} mm")

    t_us, axis_mm = chip_grid(duration_us, chip_mm)
    density = hits.weight * hits.energy_ev / (Transmon().gap_uev * 1e-6) / (COOPER_PAIRS_PER_UM3 * electrode_um3)
    cell_edges = np.append(axis_mm - CELL_MM / 2, axis_mm[-1] + CELL_MM / 2)
    # Rounded, so that a hit on the edge of a cell or of a step falls on the same side in any unit.
    places = np.stack([hits.time_us, hits.y_mm, hits.x_mm], axis=1).round(12)
    places[:, 1:] = places[:, 1:].clip(cell_edges[0], cell_edges[-1])
    chip = chip or Chip()
    bins, fields = [np.append(t_us, t_us[-1] + 1), cell_edges, cell_edges], {}
    for key, rows in events.items():
        chosen = rows[on_top[rows]]
        injection = np.histogramdd(places[chosen], bins, weights=density[chosen])[0]
        fields[key] = field_on_grid(chip, t_us, axis_mm, *chip.respond(injection))
    return fields


def _on_face(hits: Hits, z_mm: float) -> np.ndarray:
    return np.abs(hits.z_mm - z_mm) < _FACE_TOLERANCE_MM


def _top_face(path: PathLike, hits: Hits, chip_mm: float, thickness_mm: float) -> float:
    """That of a chip centred on z = 0, or else the plane of the highest hits, if the rest of the chip lies under it."""
    centred, highest = thickness_mm / 2, float(hits.z_mm.max())
    off_the_walls = np.maximum(np.abs(hits.x_mm), np.abs(hits.y_mm)) < chip_mm / 2 - _FACE_TOLERANCE_MM
    on_centred, on_highest = (int((_on_face(hits, z_mm) & off_the_walls).sum()) for z_mm in (centred, highest))
    if abs(highest - centred) < _FACE_TOLERANCE_MM or on_centred >= max(on_highest, 1):
        return centred
    depths = highest - np.append(hits.z_mm, hits.start_z_mm)
    least, most = np.nanmin(depths), np.nanmax(depths)
    is_under = least > -_FACE_TOLERANCE_MM and _FACE_TOLERANCE_MM < most < thickness_mm + 2 * _FACE_TOLERANCE_MM
    if on_highest < 2 or not is_under:
        raise _no_top_face(path, hits, centred)
    message = f"{path}: the top face is taken to be at z = {highest:g} mm, where the highest hits end"
    warnings.warn(f"{message}; --top_z_mm names another", stacklevel=3)
    return highest


def _no_top_face(path: PathLike, hits: Hits, z_mm: float) -> InputError:
    return InputError(
        f"{path} has few or no hits on a top face at z = {z_mm:g} mm: they end from z = {hits.z_mm.min():g} to "
        f"{hits.z_mm.max():g} mm; check the chip's thickness, or give the face's height with --top_z_mm"
    )
