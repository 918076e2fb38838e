"""What the plots of statistics share: rates on a log axis, with upper bounds where nothing failed."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from qptorch.base.errors import InputError
from qptorch.base.statistics import Estimate
from qptorch.plots.canvas import literal
from qptorch.studies.labels import CIRCUIT_KEYS, Rows, facts_of, labels_of

RATE_LABEL = "logical failures per shot (95% interval)"


def own_rows(rows: Rows, need: str = "", keep: Callable[[Any], object] = lambda row: True) -> Rows:
    ours = [row for row in rows if isinstance(row.json_metadata, dict) and "strikes" in row.json_metadata and keep(row)]
    if not ours:
        raise InputError(f"the statistics have no rows from `qptorch sweep`{need}")
    return ours


def by_label(rows: Rows, always: Collection[str] = (), ignored: Collection[str] = ()) -> dict[str, Rows]:
    groups: dict[str, Rows] = {}
    for label, row in zip(labels_of(rows, always, ignored), rows, strict=True):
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


def add_legend(axis: Any) -> None:
    axis.legend(loc="upper left", bbox_to_anchor=(1, 1), title="▽ upper bound", fontsize=8)
