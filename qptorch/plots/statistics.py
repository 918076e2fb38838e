"""Pictures of a sweep's statistics: on the user's own axis, or as a file with a panel for each circuit."""

import functools
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import sinter

from qptorch.base.errors import InputError, choose
from qptorch.files.atomic import PathLike
from qptorch.plots import design, sweeps
from qptorch.plots.canvas import canvas
from qptorch.plots.rates import Look, colours_for, own_rows, panels_of
from qptorch.plots.selection import Where, chosen_rows, pooled_over_strikes, require_fact
from qptorch.studies.counts import of_observable
from qptorch.studies.labels import Rows, facts_of
from qptorch.studies.stats_file import CONFIDENCE_BINS

_USUAL_CONFIDENCE = 5
_LINE_INCHES, _CHARACTER_INCHES, _TALLEST_PANEL = 0.2, 0.065, 60
Draw = Callable[[Any, Rows, Look], None]


class Kind(NamedTuple):
    draw: Draw
    needs: str = ""
    suits: Callable[[Any], object] = lambda row: True
    panels: Callable[[Rows, str], dict[str, Rows]] = lambda rows, group_by: panels_of(rows, [group_by])
    pools: bool = True


KINDS = {
    "rates": Kind(sweeps.draw_rates),
    "time": Kind(sweeps.draw_time, panels=lambda rows, group_by: panels_of(rows, ["cycles", group_by])),
    "threshold": Kind(
        design.draw_threshold,
        " with a noise axis",
        lambda row: row.json_metadata.get("noise"),
        lambda rows, _: {"": rows},
    ),
    "floor": Kind(
        design.draw_floor,
        " with importance = true in its strikes",
        lambda row: row.custom_counts["strikes"] or design.is_quiet(row),
        lambda rows, _: {"": rows},
    ),
    "observables": Kind(
        sweeps.draw_observables, " with several observables", lambda x: x.custom_counts["observable_shots"]
    ),
    "discard": Kind(sweeps.draw_discard, " with a confidence, from the solver tiered or deep", sweeps.has_confidence),
    "mse": Kind(
        sweeps.draw_mse, " with a decoder that senses", lambda row: row.custom_counts["mse_micro"], pools=False
    ),
    "ratios": Kind(
        sweeps.draw_ratios,
        " of `uniform` and `genie`",
        lambda row: row.shots and facts_of(row)["preset"] in ("uniform", "genie"),
        lambda rows, _: sweeps.ratio_panels(rows),
        pools=False,
    ),
}


def plot_stats(
    stats: PathLike | Iterable[sinter.TaskStats],
    kind: str = "rates",
    *,
    ax: Any = None,
    where: Where = None,
    group_by: str = "decoder",
    observable: int | None = None,
    against: str | None = None,
    discard: str | int | None = None,
    flux: float = 1.0,
) -> Any:
    """Draws a sweep's statistics, from their file or as sinter's rows, on a Matplotlib axis. Returns that axis.

    `kind` is rates, time, threshold, floor, observables, discard, mse or ratios, as in docs/sweeps.md. `where` keeps
    the rows with some values, as in {"code": "surface5", "decoder": ["static", "adaptive"]}, or those for which a
    function is true. The key `group_by` chooses the colours, and leads the labels. Rows of single strikes are pooled,
    unless that key is "strike_index". `observable` counts only the failures of that one.

    The rest are for the floor. `against` is "distance", a key such as "pitch_mm", or "label" for a bar of each row.
    `discard` leaves out the runs that are "alarmed", or whose confidence is below a whole number. `flux` is in muons
    for each square centimetre and minute.

    >>> import tempfile, pathlib, qptorch.cli
    >>> from matplotlib.figure import Figure
    >>> with tempfile.TemporaryDirectory() as folder:  # doctest: +ELLIPSIS
    ...     config, stats = pathlib.Path(folder, "sweep.toml"), f"{folder}/stats.csv"
    ...     _ = config.write_text('codes = "surface3"\\ncycles = 2\\ndecoders = "static"\\nmax_shots = 8')
    ...     _ = qptorch.cli.run(["sweep", str(config), "--out", stats])
    ...     plot_stats(stats, ax=Figure().subplots()).get_yticklabels()[0].get_text()
    row...
    'static'
    """
    own = KINDS[choose("kind", kind, KINDS)]
    rows, look = _prepared(own, chosen_rows(stats, where), group_by, observable, against, discard, flux)
    if ax is None:
        import matplotlib.pyplot  # it chooses a back end

        ax = matplotlib.pyplot.subplots(figsize=(8, 4), layout="constrained")[1]
    own.draw(ax, rows, look)
    return ax


def _prepared(
    kind: Kind,
    rows: Rows,
    group_by: str = "decoder",
    observable: int | None = None,
    against: str | None = None,
    discard: str | int | None = None,
    flux: float = 1.0,
) -> tuple[Rows, Look]:
    if not 0 < flux < math.inf:
        raise InputError(f"the flux must be a positive number of muons for each cm^2 and minute, not {flux}")
    if discard is not None:
        discard = choose("discard", str(discard), ["alarmed", *map(str, range(1, CONFIDENCE_BINS))])
    group_by = require_fact(rows, group_by)
    if kind.pools and group_by not in sweeps.BY_STRIKE:
        rows = pooled_over_strikes(rows)
    if observable is not None:
        parts = [part for row in rows if (part := of_observable(row, observable))]
        rows = own_rows(parts, f" that count observable {observable}")
    rows = own_rows(rows, kind.needs, kind.suits)
    if kind.draw is design.draw_floor:
        own_rows(rows, kind.needs, lambda row: row.custom_counts["strikes"])
    return rows, Look(group_by, colours_for(rows, group_by), against and against.lower(), discard, flux)


def save_picture(rows: Rows, kind: str, path: Path, **options: Any) -> None:
    """The options are those of `plot_stats`. The floor also gets a panel for each way to discard."""
    rows, look = _prepared(own := KINDS[kind], rows, **options)
    panels: list[tuple[str, Draw, Rows, Look]] = [
        (x, own.draw, panel, look) for x, panel in own.panels(rows, look.group_by).items()
    ]
    if kind == "mse":
        floored = functools.partial(sweeps.draw_mse, floored=True)
        panels = [(title, draw, panel, look) for title, _, panel, _ in panels for draw in (own.draw, floored)]
    if kind == "floor":
        panels = [(title, own.draw, rows, each) for title, each in _ways_to_discard(rows, look).items()]
    columns = 2 if kind == "mse" else 1
    with canvas(path, len(panels) // columns, columns, (4.5, 2.8)) as (figure, axes):
        for axis, (title, draw, panel, each) in zip(axes.flat, panels, strict=True):
            draw(axis, panel, each)
            axis.set_title(title)
        _align_and_fit(figure, axes)


def _ways_to_discard(rows: Rows, look: Look) -> dict[str, Look]:
    ways: list = [look.discard] if look.discard else ["alarmed", _USUAL_CONFIDENCE]
    struck, looks = [row for row in rows if row.custom_counts["strikes"]], {"All runs": look._replace(discard=None)}
    for way in (x for x in ways if look.discard or any(design.kept_part(row, x) for row in struck)):
        title = "Without the alarmed runs" if way == "alarmed" else f"Without the runs of confidence below {way}"
        looks[title] = look._replace(discard=way)
    return looks


def _align_and_fit(figure: Any, axes: Any) -> None:
    """The panels of a column get one scale, and the figure grows with its labels and legends."""
    lines, characters = [], 0
    for axis in axes.flat:
        has_bars = not (legend := axis.get_legend())
        texts = [each.get_text() for each in (axis.get_yticklabels() if has_bars else legend.get_texts())]
        lines.append(max(len(texts) * _LINE_INCHES + 1.1, 1.5 if has_bars else 3.2))
        characters = max([characters, *map(len, [*texts, legend.get_title().get_text() if legend else ""])])
    for column in axes.T:
        has_bars = not column[0].get_legend()
        limits = [axis.get_xlim() if has_bars else axis.get_ylim() for axis in column]
        for axis in column:
            (axis.set_xlim if has_bars else axis.set_ylim)(min(x[0] for x in limits), max(x[1] for x in limits))
    heights = [min(each, _TALLEST_PANEL) for each in lines[:: axes.shape[1]]]
    axes[0, 0].get_gridspec().set_height_ratios([each - 0.9 for each in heights])
    figure.set_size_inches(axes.shape[1] * (5.4 + _CHARACTER_INCHES * min(characters, 200)), min(sum(heights), 400))
