"""Which rows of the statistics a picture shows."""

import collections
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import sinter

from qptorch.base.errors import InputError, unknown_choice
from qptorch.files.atomic import PathLike
from qptorch.plots.rates import by_label, own_rows
from qptorch.plots.sweeps import BY_STRIKE
from qptorch.studies.labels import Rows, distance_of, facts_of
from qptorch.studies.split_rows import is_split
from qptorch.studies.stats_file import read_stats

Where = Mapping[str, Any] | Callable[[sinter.TaskStats], object] | None


def chosen_rows(stats: PathLike | Iterable[sinter.TaskStats], where: Where) -> Rows:
    rows = own_rows(read_stats(Path(stats)) if isinstance(stats, str | os.PathLike) else list(stats))
    if callable(where):
        return own_rows(rows, " that pass the filter", where)
    for key, wanted in (where or {}).items():
        fact = None if key.lower() == "distance" else require_fact(rows, key)
        values = [facts_of(row).get(fact) if fact else distance_of(row) for row in rows]
        options = [wanted, *(wanted if isinstance(wanted, list | tuple | set) else ())]
        rows = [row for row, value in zip(rows, values, strict=True) if any(_is_same(value, x) for x in options)]
        if not rows:
            raise InputError(f"no row has {key} = {wanted}; they have: {', '.join(dict.fromkeys(map(str, values)))}")
    return rows


def require_fact(rows: Rows, key: str) -> str:
    if key.lower() not in (facts := dict.fromkeys(key for row in rows for key in facts_of(row))):
        raise unknown_choice("key", key, facts)
    return key.lower()


def _is_same(value: Any, wanted: Any) -> bool:
    """A command gives numbers as text."""
    try:
        return float(value) == float(wanted)
    except (TypeError, ValueError):
        return value == list(wanted) if isinstance(wanted, list | tuple) else str(value).lower() == str(wanted).lower()


def pooled_over_strikes(rows: Rows) -> Rows:
    """The sampled rows that `each = true` made of one set of strikes become one."""
    is_single = ["strike_index" in row.json_metadata and not is_split(row.json_metadata) and row.shots for row in rows]
    singles, others = ([x for x, own in zip(rows, is_single, strict=True) if bool(own) == side] for side in (1, 0))
    return others + [_pooled(own) for own in by_label(singles, (), BY_STRIKE).values()]


def _pooled(rows: Rows) -> sinter.TaskStats:
    """Each strike weighs the same, also where `max_errors` gave the mild ones more shots."""
    least, sums = min(row.shots for row in rows), collections.defaultdict[str, float](float)
    for row in rows:
        for name, count in (("errors", row.errors), *row.custom_counts.items()):
            sums[name] += count * least / row.shots
    counts = collections.Counter({name: round(total) for name, total in sums.items()})
    about = {key: value for key, value in rows[0].json_metadata.items() if key != "strike_index"}
    about["strikes"] = about["strikes"] | {"count": len(rows), "fields": [], "pooled": True}
    errors = counts.pop("errors")
    return rows[0].with_edits(shots=least * len(rows), errors=errors, custom_counts=+counts, json_metadata=about)
