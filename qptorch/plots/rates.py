"""What the plots of statistics share: rates on a log axis, with upper bounds where nothing failed."""

import collections
import itertools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib
import matplotlib.ticker
import numpy as np

from qptorch.base.errors import InputError
from qptorch.base.statistics import Estimate
from qptorch.plots.canvas import literal
from qptorch.studies.labels import CIRCUIT_KEYS, Rows, facts_of, labels_of

RATE_LABEL = "failures per shot (95% interval)"
_MARKERS, _LINES = "osD^Ph*X", ("-", "--", "-.")
_USUAL_COLOURS = ("adaptive", "static", "genie", "uniform", "em", "ekf", "em-window", "adaptive-stream", "learned")


class Look(NamedTuple):
    """The choices of `plot_stats` that reach the drawing."""

    group_by: str
    colours: Mapping[str, Any]  # by that fact's values
    against: str | None
    discard: str | int | None
    flux: float

    def colour_of(self, row: Any) -> Any:
        return self.colours[str(facts_of(row).get(self.group_by))]

    def series(self, rows: Rows, always: Sequence[str], along: Collection[str] = ()) -> Iterator[tuple[Rows, dict]]:
        """The rows of each curve, with its label and style. Those of one colour differ in marker and line."""
        used: collections.Counter = collections.Counter()
        for label, own in by_label(rows, _varying(rows, self.group_by, always, along), along).items():
            used[colour := self.colour_of(own[0])] += 1
            marker, line = (each[(used[colour] - 1) % len(each)] for each in (_MARKERS, _LINES))
            yield own, {"label": label, "color": colour, "marker": marker, "linestyle": line}


def _varying(rows: Rows, leading: str, others: Sequence[str], along: Collection[str]) -> list[str]:
    varying = [key for key in others if len({str(facts_of(row).get(key)) for row in rows}) > 1]
    return [key for key in dict.fromkeys([leading, *varying]) if key not in along]


def colours_for(rows: Rows, key: str) -> dict[str, Any]:
    """A preset has the same colour in every picture."""
    tab20: Any = matplotlib.colormaps["tab20"]
    palette, values = [*tab20.colors[::2], *tab20.colors[1::2]], dict.fromkeys(str(facts_of(x).get(key)) for x in rows)
    usual = {name: colour for name, colour in zip(_USUAL_COLOURS, palette, strict=False) if name in values}
    spare = itertools.cycle([colour for colour in palette if colour not in usual.values()])
    return {value: usual.get(value) or next(spare) for value in values}


def own_rows(rows: Rows, need: str = "", keep: Callable[[Any], object] = lambda row: True) -> Rows:
    ours = [row for row in rows if isinstance(row.json_metadata, dict) and "strikes" in row.json_metadata and keep(row)]
    if not ours:
        raise InputError(f"the statistics have no rows from `qptorch sweep`{need}")
    return ours


def by_label(rows: Rows, always: Collection[str] = (), ignored: Collection[str] = ()) -> dict[str, Rows]:
    groups: dict[str, Rows] = {}
    for label, row in zip(labels_of(rows, always, ignored, in_words=True), rows, strict=True):
        groups.setdefault(literal(label), []).append(row)
    return groups


def panels_of(rows: Rows, but: Collection[str] = ()) -> dict[str, Rows]:
    """One for each circuit, whatever the facts in `but` are."""
    others = {key for row in rows for key in facts_of(row)} - set(CIRCUIT_KEYS)
    return by_label(rows, [key for key in ("code", "cycles") if key not in but], {*others, *but})


def draw_curve(axis: Any, places: Sequence[float], estimates: Sequence[Estimate], **style: Any) -> Any:
    """Returns the curve's colour. A triangle marks an upper bound."""
    order = np.argsort(places, kind="stable")
    x, (value, low, high) = np.array(places, float)[order], np.array(estimates, float)[order].T
    seen = value > 0
    spans = np.abs([(value - low)[seen], (high - value)[seen]])
    curve = axis.errorbar(x[seen], value[seen], spans, **{"marker": "o", "ms": 3, "capsize": 2, **style})
    axis.plot(x[~seen], high[~seen], "v", color=curve[0].get_color(), ms=6, fillstyle="none")
    axis.set_yscale("log")
    return curve[0].get_color()


def draw_bars(axis: Any, labels: Sequence[str], estimates: Sequence[Estimate], colours: Sequence[Any]) -> None:
    """A triangle marks an upper bound."""
    (value, low, high), places = np.array(estimates).T, np.arange(len(labels))
    seen, least = value > 0, min(each.low or each.value or each.high or 1 for each in estimates) / 3
    axis.barh(places, value, xerr=np.abs([value - low, high - value]) * seen, capsize=2, color=colours)
    axis.plot(high[~seen], places[~seen], "k<", fillstyle="none")
    axis.set_yticks(places, labels)
    axis.set(xscale="log", ylim=(len(labels) - 0.4, -0.6))
    axis.xaxis.set_minor_formatter(matplotlib.ticker.NullFormatter())
    axis.set_xlim(min(least, high.max() / 70), 1.5 * high.max() or 1)


def add_legend(axis: Any, note: str = "") -> None:
    has_bounds = any(line.get_marker() == "v" and len(line.get_xdata()) for line in axis.lines)
    title = "; ".join(filter(None, [note, "▽ upper bound" * has_bounds])) or None
    style = {"fontsize": 8, "title_fontsize": 8, "alignment": "left", "frameon": False, "handlelength": 3}
    axis.legend(loc="upper left", bbox_to_anchor=(1, 1), title=title, **style)
