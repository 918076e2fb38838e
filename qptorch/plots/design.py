"""A chip designer's plots: the threshold, and the floor that radiation sets."""

from typing import Any, NamedTuple

import sinter
from matplotlib.ticker import LogLocator, NullFormatter

from qptorch.base.errors import InputError
from qptorch.base.statistics import Estimate
from qptorch.plots.rates import Look, add_legend, draw_bars, draw_curve
from qptorch.studies.counts import without_alarmed, without_unsure
from qptorch.studies.floor import discarded_share, failure_rate, floor_per_second, quiet_per_second
from qptorch.studies.labels import CIRCUIT_KEYS, Rows, distance_of, facts_of, name_and_unit
from qptorch.studies.split_rows import is_split

_TINY = 1e-7  # below this, sinter's formula loses more to rounding than a plain division does to its order


def per_cycle(row: sinter.TaskStats) -> Estimate:
    pieces, values = row.json_metadata["cycles"], max(row.json_metadata.get("observables", 1), 1)

    def convert(rate: float) -> float:
        if rate < _TINY:
            return rate / pieces
        # At a coin's rate nothing more can be told.
        return sinter.shot_error_rate_to_piece_error_rate(min(rate, 1 - 0.5**values), pieces=pieces, values=values)

    return Estimate(*map(convert, failure_rate(row)))


def draw_threshold(axis: Any, rows: Rows, look: Look) -> None:
    for own, style in look.series(rows, ["code", "decoder"], ["noise"]):
        draw_curve(axis, [row.json_metadata["noise"] for row in own], list(map(per_cycle, own)), **style)
    axis.set(xscale="log", xlabel="circuit noise", ylabel="failures per cycle (95% interval)")
    axis.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.xaxis.set_major_formatter("{x:g}")
    axis.xaxis.set_minor_formatter(NullFormatter())
    axis.grid(which="both", alpha=0.2)
    add_legend(axis)


class Floor(NamedTuple):
    """Failures for each second, in the runs that are kept."""

    radiation: Estimate
    quiet: Estimate | None
    discarded: Estimate | None  # the share of all runs


def is_quiet(row: sinter.TaskStats) -> bool:
    return facts_of(row)["kind"] == "none" and "run_us" in row.json_metadata


def kept_part(row: sinter.TaskStats, discard: str | int | None) -> sinter.TaskStats | None:
    if discard is None:
        return row
    return without_alarmed(row) if discard == "alarmed" else without_unsure(row, int(discard))


def floor_of(row: sinter.TaskStats, rows: Rows, discard: str | int | None, flux: float) -> Floor:
    """The quiet row is that of the same circuit and decoder; by splitting, if there is one and nothing is discarded."""

    def key(each: sinter.TaskStats) -> list:
        return [each.decoder, facts_of(each)["solver"], *map(each.json_metadata.get, (*CIRCUIT_KEYS, "settings"))]

    def preference(each: sinter.TaskStats) -> tuple[bool, bool]:
        about = each.json_metadata
        return is_split(about), about.get("format_version") == row.json_metadata.get("format_version")

    alike = (kept_part(each, discard) for each in rows if is_quiet(each) and key(each) == key(row))
    quiet = max(filter(None, alike), key=preference, default=None)
    share = discarded_share(row, quiet, flux) if quiet and discard else None
    return Floor(floor_per_second(kept_part(row, discard), quiet, flux), quiet and quiet_per_second(quiet), share)


def floor_axis(struck: Rows, against: str | None) -> str:
    """A fact, `distance`, or `label` for a bar of each row. By default the pitch or the distance, if one varies."""
    if against is None:
        pitches, distances = {row.json_metadata.get("pitch_mm") for row in struck}, set(map(distance_of, struck))
        varying = (name for name, own in (("pitch_mm", pitches), ("distance", distances)) if len(own) > 1 and all(own))
        return next(varying, "label")
    against = "pitch_mm" if against == "pitch" else against
    for row in struck if against != "label" else ():
        if not isinstance(distance_of(row) if against == "distance" else facts_of(row).get(against), int | float):
            cure = "sweep it, or plot against `label`"
            raise InputError(f"the rows of {row.json_metadata['code']} have no number for {against}; {cure}")
    return against


def family_of(row: sinter.TaskStats) -> str:
    return {"surface": "surface codes", "bb": "bicycle codes"}.get(row.json_metadata["code"].rstrip("0123456789"), "")


def draw_floor(axis: Any, rows: Rows, look: Look) -> None:
    struck = [row for row in rows if row.custom_counts["strikes"] and kept_part(row, look.discard)]
    if not struck:
        raise InputError(f"no row with importance = true in its strikes has the counts to discard by {look.discard}")
    against = floor_axis(struck, look.against)
    rate, muons = "failures per second (95% interval)", f"surrogate muons, {look.flux:g} per cm² and minute"
    along = {"distance": ["code"], "label": []}.get(against, [against])
    families = {family_of(row): [each for each in struck if family_of(each) == family_of(row)] for row in struck}
    bars = []
    for family, members in families.items() if against == "distance" else [("", struck)]:
        for own, style in look.series(members, ["code", "decoder"], along):
            floors = [floor_of(row, rows, look.discard, look.flux) for row in own]
            style["label"] = f"{family}, " * (bool(family) and len(families) > 1) + style["label"] + _cost(floors)
            if against == "label":
                bars.append((style["label"], floors[0].radiation, style["color"]))
                continue
            places: list = [distance_of(row) if against == "distance" else facts_of(row)[against] for row in own]
            draw_curve(axis, places, [each.radiation for each in floors], **style)
            if not look.discard:
                _draw_quiet(axis, places, floors, style)
    if bars:
        draw_bars(axis, *zip(*bars, strict=True))
        axis.set_xlabel(f"{rate}\n{muons}")
        return
    if any(line.get_linestyle() == ":" for line in axis.lines):
        axis.plot([], [], "k:", alpha=0.5, label="failures without a strike")
    name, unit = name_and_unit(against)
    axis.set(xlabel=f"{name} ({unit})" if unit else name, ylabel=rate)
    if against == "distance":
        axis.set_xticks(sorted(filter(None, set(map(distance_of, struck)))))
    add_legend(axis, muons)


def _draw_quiet(axis: Any, places: list, floors: list[Floor], style: dict[str, Any]) -> None:
    """Bounds from too few shots would only hide the floor."""
    if known := [(x, each.quiet) for x, each in zip(places, floors, strict=True) if each.quiet and each.quiet.value]:
        seen, rates = zip(*known, strict=True)
        draw_curve(axis, seen, rates, **style | {"label": None, "linestyle": ":", "alpha": 0.5})


def _cost(floors: list[Floor]) -> str:
    shares = [each.discarded.high for each in floors if each.discarded]
    return f" (discards under {100 * max(shares):.2g}% of runs)" if shares else ""
