"""A chip designer's plots: the threshold, and the floor that radiation sets."""

import re
from pathlib import Path

import sinter

from qptorch.base.errors import InputError
from qptorch.base.statistics import Estimate
from qptorch.plots.canvas import canvas, literal
from qptorch.plots.rates import add_legend, by_label, draw_curve, own_rows
from qptorch.studies.floor import failure_rate, floor_per_second, quiet_per_second
from qptorch.studies.labels import CIRCUIT_KEYS, Rows, facts_of, grouped
from qptorch.studies.split_rows import is_split

_DISTANCES = {"bb72": 6, "bb144": 12}
_TINY = 1e-7  # below this, sinter's formula loses more to rounding than a plain division does to its order


def per_cycle(row: sinter.TaskStats) -> Estimate:
    pieces, values = row.json_metadata["cycles"], max(row.json_metadata.get("observables", 1), 1)

    def convert(rate: float) -> float:
        if rate < _TINY:
            return rate / pieces
        # At a coin's rate nothing more can be told.
        return sinter.shot_error_rate_to_piece_error_rate(min(rate, 1 - 0.5**values), pieces=pieces, values=values)

    return Estimate(*map(convert, failure_rate(row)))


def plot_threshold(rows: Rows, path: Path) -> None:
    rows = own_rows(rows, " with a noise axis", lambda row: row.json_metadata.get("noise"))
    with canvas(path, 1, 1, (7.5, 4.2)) as (_, axes):
        axis = axes[0, 0]
        for label, own in by_label(rows, ["code", "decoder"], ["noise"]).items():
            draw_curve(axis, [row.json_metadata["noise"] for row in own], list(map(per_cycle, own)), label=label)
        axis.set(xscale="log", xlabel="circuit noise", ylabel="logical failures per cycle (95% interval)")
        axis.grid(which="both", alpha=0.2)
        add_legend(axis)


def _distance(row: sinter.TaskStats) -> int:
    code = row.json_metadata["code"]
    if match := re.fullmatch(r"surface(\d+)", code):
        return int(match[1])
    if code not in _DISTANCES:
        raise InputError(f"the distance of {code} is not known; sweep pitch_mm, and plot --against pitch")
    return _DISTANCES[code]


def quiet_row(row: sinter.TaskStats, quiet: Rows) -> sinter.TaskStats | None:
    """The same circuit and decoder with no strike; by splitting, if there is such a row."""

    def key(each: sinter.TaskStats) -> list:
        return [each.decoder, facts_of(each)["solver"], *map(each.json_metadata.get, (*CIRCUIT_KEYS, "settings"))]

    def preference(each: sinter.TaskStats) -> tuple[bool, bool]:
        about = each.json_metadata
        return is_split(about), about.get("format_version") == row.json_metadata.get("format_version")

    return max((each for each in quiet if key(each) == key(row)), key=preference, default=None)


def plot_floor(rows: Rows, path: Path, flux: float = 1.0, against: str | None = None) -> None:
    """`flux` is in muons for each square centimetre and minute. `against` is distance or pitch."""
    if not 0 < flux < float("inf"):
        raise InputError(f"the flux must be a positive number of muons for each cm^2 and minute, not {flux}")
    struck = own_rows(rows, " with importance = true in its strikes", lambda row: row.custom_counts["strikes"])
    quiet = [row for row in own_rows(rows) if facts_of(row)["kind"] == "none" and "run_us" in row.json_metadata]
    pitches = {row.json_metadata.get("pitch_mm") for row in struck}
    by_pitch = against == "pitch" if against else len(pitches) > 1
    if by_pitch and None in pitches:
        raise InputError("a plot against the pitch needs pitch_mm in the sweep")
    place = (lambda row: row.json_metadata["pitch_mm"]) if by_pitch else _distance
    along = ["pitch_mm"] if by_pitch else ["code"]
    families = grouped(struck, lambda row: row.json_metadata["code"].rstrip("" if by_pitch else "0123456789"))
    with canvas(path, len(families), 1, (7.5, 3.2), "y") as (figure, axes):
        for axis, (family, panel) in zip(axes.flat, families.items(), strict=True):
            for label, own in by_label(panel, ["decoder"], along).items():
                pairs = [(row, quiet_row(row, quiet)) for row in own]
                floors = [floor_per_second(row, calm, flux) for row, calm in pairs]
                colour = draw_curve(axis, list(map(place, own)), floors, label=f"{label}: radiation")
                if calms := [calm for _, calm in pairs if calm]:
                    style = {"color": colour, "linestyle": ":", "marker": "s", "label": f"{label}: quiet"}
                    draw_curve(axis, list(map(place, calms)), list(map(quiet_per_second, calms)), **style)
            axis.set(
                title=literal(family),
                xlabel="pitch (mm)" if by_pitch else "distance",
                ylabel="logical failures per second",
            )
            axis.set_xticks(sorted(set(map(place, panel))))
            add_legend(axis)
        figure.suptitle(f"Surrogate muons, {flux:g} per cm² and minute; 95% intervals")
