"""Names for rows of statistics, made of what differs between them."""

import collections
from collections.abc import Callable, Collection, Iterable
from typing import Any

import sinter

from qptorch.solvers.settings import SOLVERS, solver_name
from qptorch.studies.ensembles import digest_of
from qptorch.studies.row_versions import is_retired
from qptorch.studies.sweep_config import AXES

Rows = list[sinter.TaskStats]
CIRCUIT_KEYS = ("code", "cycles", "basis", "circuit", *AXES)
_DERIVED = ("observables", "detectors", "run_us", "chip_mm")


def grouped(rows: Iterable[sinter.TaskStats], key: Callable[[sinter.TaskStats], Any]) -> dict[Any, Rows]:
    groups = collections.defaultdict(list)
    for row in rows:
        groups[key(row)].append(row)
    return dict(groups)


def facts_of(row: sinter.TaskStats) -> dict[str, Any]:
    """Everything that tells a row from another, flat, and most telling first."""
    about = {key: value for key, value in row.json_metadata.items() if key not in _DERIVED}
    settings, strikes = dict(about.pop("settings")), about.pop("strikes")
    facts = {
        "decoder": row.decoder,
        **{key: about.pop(key) for key in (*CIRCUIT_KEYS, "strike", "strike_index") if key in about},
    }
    facts |= {key if key != "seed" else "strike_seed": value for key, value in strikes.items()}
    solver = _solver(settings.pop("solver"), is_retired(row.json_metadata))
    facts |= {"preset": settings.pop("decoder"), "solver": solver}
    taken = {*facts, *settings, *about}  # a plug-in's settings may have any names
    facts |= {f"sensor {key}" if key in taken else key: value for key, value in settings.pop("sensor").items()}
    about["format_version"] = about.get("format_version", 1)
    return facts | settings | about


def _solver(values: dict[str, Any], retired: bool) -> str:
    if values.get("base", "paper") not in SOLVERS:  # a plug-in, which need not be loaded
        return " ".join([values["base"], *(f"{key}={value}" for key, value in values.items() if key != "base")])
    name = solver_name(SOLVERS[values.get("base", "paper")].parse(values))
    return f"retired {name}" if retired else name


def labels_of(rows: Rows, always: Collection[str] = (), ignored: Collection[str] = ()) -> list[str]:
    """Equal only for rows that differ in nothing but the `ignored` facts. A fact shows where it is needed."""
    facts = [{key: value for key, value in facts_of(row).items() if key not in ignored} for row in rows]
    parts: list[tuple[str, ...]] = [() for _ in rows]
    for key in dict.fromkeys([*always, *(key for own in facts for key in own)]):
        values = collections.defaultdict(set)
        for own, known in zip(facts, parts, strict=True):
            values[known].add(str(own.get(key)))
        # The circuit's axes show wherever they vary; other facts only between rows that are still alike.
        varies = key in always or (key in CIRCUIT_KEYS and len(set().union(*values.values())) > 1 and key != "circuit")
        shown = [varies or len(values[known]) > 1 for known in parts]
        parts = [
            (*known, _text(key, own[key])) if show and own.get(key) is not None else known
            for known, own, show in zip(parts, facts, shown, strict=True)
        ]
    return [", ".join(known) for known in parts]


def _text(key: str, value: Any) -> str:
    if key in ("decoder", "code", "strike", "noise_model"):
        return str(value)
    if key in ("circuit", "fields", "weights"):
        return f"{key} {digest_of(value)[:6]}"
    return (
        f"{value} cycles" if key == "cycles" else f"{key} {value:.6g}" if isinstance(value, float) else f"{key} {value}"
    )
