"""Reads G4CMP phonon hit files: their units, and which hits belong to one event."""

import re
import warnings
from typing import NamedTuple

import numpy as np

from qptorch.base.errors import InputError
from qptorch.files.atomic import PathLike
from qptorch.files.tables import Section, read_sections

HEADER = [
    "Run ID", "Event ID", "Track ID", "Particle Name", "Start Energy [eV]", "Start X [m]", "Start Y [m]",
    "Start Z [m]", "Start Time [ns]", "Energy Deposited [eV]", "Track Weight", "End X [m]", "End Y [m]", "End Z [m]",
    "Final Time [ns]",
]  # fmt: skip
_MICRO = "u\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}"
_MM = {"m": 1e3, "cm": 10.0, "mm": 1.0, **{f"{prefix}m": 1e-3 for prefix in _MICRO}, "nm": 1e-6}
_US = {"s": 1e6, "ms": 1e3, **{f"{prefix}s": 1.0 for prefix in _MICRO}, "ns": 1e-3, "ps": 1e-6}
_EV = {"meV": 1e-3, "eV": 1.0, "keV": 1e3, "MeV": 1e6}
_COUNT = {"": 1.0}
# In the order of `Hits`, each with the worth of the units that it may have.
_COLUMNS = {
    "Run ID": _COUNT, "Event ID": _COUNT, "Track ID": _COUNT, "Start Z": _MM, "Energy Deposited": _EV,
    "Track Weight": _COUNT, "End X": _MM, "End Y": _MM, "End Z": _MM, "Final Time": _US,
}  # fmt: skip
_OPTIONAL = ("Track ID", "Start Z")
_RESTART_CURE = "put the header line between two simulations"


class Hits(NamedTuple):
    """Each is float64 [hits]. The track and the start are NaN where the file lacks them."""

    run: np.ndarray
    event: np.ndarray
    track: np.ndarray
    start_z_mm: np.ndarray
    energy_ev: np.ndarray
    weight: np.ndarray
    x_mm: np.ndarray
    y_mm: np.ndarray
    z_mm: np.ndarray
    time_us: np.ndarray


def read_hits(path: PathLike) -> tuple[Hits, dict[tuple[int, ...], np.ndarray]]:
    """The hits, and each event's rows by (run, event). From the second simulation on, its number is a third part.

    G4CMP appends to its file, and each simulation counts its runs and events from zero.
    """
    aliases = {column: [column + unit for unit in units] for column, units in _COLUMNS.items()}
    sections = [section for section in read_sections(path, aliases, HEADER, _OPTIONAL) if len(section.lines)]
    if not sections:
        raise InputError(f"{path} has a header, but no hits")
    hits = Hits(*np.concatenate([_in_our_units(path, section) for section in sections], axis=1))
    lines = np.concatenate([section.lines for section in sections])
    for is_bad, fault in (
        ((hits.energy_ev < 0) | (hits.weight < 0) | (hits.time_us < 0), "a negative energy, weight or time"),
        ((hits.run % 1 != 0) | (hits.event % 1 != 0), "a run or event that is no whole number"),
    ):
        if is_bad.any():
            raise InputError(f"{path}, line {lines[is_bad.argmax()]}: the hit has {fault}")

    simulations: list[dict[tuple[int, int], np.ndarray]] = [{}]
    for rows in np.split(np.arange(len(lines)), np.cumsum([len(section.lines) for section in sections])[:-1]):
        for events in _between_restarts(path, hits, lines, rows):
            if events.keys() & simulations[-1].keys():
                simulations.append({})
            simulations[-1] |= events
    if len(simulations) > 1:
        line = lines[min(rows[0] for rows in simulations[1].values())]
        cause = f"its event numbers start again, first at line {line}"
        warnings.warn(f"{path} is read as {len(simulations)} simulations, kept apart, since {cause}", stacklevel=2)
    return hits, {
        key if number == 1 else (*key, number): events[key]
        for number, events in enumerate(simulations, 1)
        for key in sorted(events)
    }


def _in_our_units(path: PathLike, section: Section) -> np.ndarray:
    """[columns, rows]."""
    columns = dict.fromkeys(_COLUMNS, np.full(len(section.lines), np.nan))
    for (column, title), values in zip(section.titles.items(), section.values.T, strict=True):
        units, written = _COLUMNS[column], re.sub(r"[\W_]", "", title)[len(column.replace(" ", "")) :]
        # Letter case matters only between meV and MeV.
        meant = [written] if written in units else [unit for unit in units if unit.lower() == written.lower()]
        if len(meant) == 1:
            columns[column] = values * units[meant[0]]
        elif column not in _OPTIONAL:
            choices = ", ".join(filter(str.isascii, meant or units))
            raise InputError(f"{path}: the unit of {title!r} is not clear; end that title with one of {choices}")
    return np.array(list(columns.values()))


def _between_restarts(
    path: PathLike, hits: Hits, lines: np.ndarray, rows: np.ndarray
) -> list[dict[tuple[int, int], np.ndarray]]:
    """The events under one header, cut where their numbers start again.

    G4CMP writes an event's hits together, track by track, and numbers its tracks afresh.
    """
    keys = np.c_[hits.run[rows], hits.event[rows]]
    blocks = np.split(rows, np.flatnonzero((keys[1:] != keys[:-1]).any(1)) + 1)
    blocks_of: dict[tuple[int, int], list[np.ndarray]] = {}
    parts: list[dict[tuple[int, int], np.ndarray]] = [{}]
    for block in blocks:
        key = int(hits.run[block[0]]), int(hits.event[block[0]])
        blocks_of.setdefault(key, []).append(block)
        if key in parts[-1]:
            parts.append({})
        parts[-1][key] = block
    if len(parts) > 1 and any(_is_sorted(values[rows]) for values in (hits.time_us, hits.track)):
        parts = [{key: np.concatenate(own) for key, own in blocks_of.items()}]
    elif len(parts) > 1 and not any(_share_a_track(hits, own) for own in blocks_of.values()):
        (run, event), block = next(iter(parts[1].items()))
        raise InputError(
            f"{path}, line {lines[block[0]]}: event {event} of run {run} comes again, so the file holds two "
            f"simulations or its rows were reordered; {_RESTART_CURE}, or sort one by run and event"
        )
    for (run, event), block in (item for events in parts for item in events.items()):
        if (row := _first_repeat(hits, block)) is not None:
            raise InputError(
                f"{path}, line {lines[row]}: track {hits.track[row]:.0f} comes again in event {event} of run {run}, so "
                f"the file holds two simulations or repeats a row; {_RESTART_CURE}, or remove the repeat"
            )
    return parts


def _is_sorted(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(steps.any() and ((steps >= 0).all() or (steps <= 0).all()))


def _share_a_track(hits: Hits, blocks: list[np.ndarray]) -> bool:
    tracks = np.concatenate([np.unique(hits.track[block]) for block in blocks])
    return len(np.unique(tracks, equal_nan=False)) < len(tracks)


def _first_repeat(hits: Hits, rows: np.ndarray) -> int | None:
    """The first row whose track has been met. One track may make several hits in a row, from one start."""
    is_same = Hits(*(np.diff(np.nan_to_num(column[rows])) == 0 for column in hits))  # as in the row before
    is_repeat = np.ones(len(rows), bool)
    is_repeat[np.unique(hits.track[rows], return_index=True, equal_nan=False)[1]] = False
    is_repeat[1:] &= ~(is_same.track & is_same.start_z_mm) | np.all(is_same, axis=0)
    return int(rows[is_repeat.argmax()]) if is_repeat.any() else None
