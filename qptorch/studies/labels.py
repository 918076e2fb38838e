"""Names for rows of statistics, made of what differs between them."""

import collections
import re
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any

import sinter

from qptorch.solvers.settings import SOLVERS, solver_name
from qptorch.studies.designs import AXES
from qptorch.studies.ensembles import digest_of
from qptorch.studies.row_versions import is_retired

Rows = list[sinter.TaskStats]
CIRCUIT_KEYS = ("code", "cycles", "basis", *AXES, "circuit", "files_read")
_DIGESTS = ("circuit", "files_read", "fields", "weights")
_BICYCLES = {"bb72": "[[72,12,6]]", "bb144": "[[144,12,12]]"}
_DISTANCES = {"bb72": 6, "bb144": 12}
_UNITS = {"per_us": "/µs", "mm": "mm", "us": "µs", "ns": "ns", "kev": "keV", "uev": "µeV", "mhz": "MHz"}
_NAMES = {
    "xy": "at",
    "baseline t1": "T₁",
    "strike index": "strike",
    "one qubit": "one-qubit gate",
    "measure": "readout",
    "two qubit": "two-qubit gate",
    "charging": "charging energy",
    "count": "strikes:",
}
_PHRASES = {
    ("strike", "none"): "no strike",
    ("noise_model", "si1000"): "SI1000",
    ("noise_model", "uniform"): "uniform noise",
    ("gap_engineering", "1.0"): "no gap engineering",
    ("window", "all"): "one window",
}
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


def distance_of(row: sinter.TaskStats) -> int | None:
    """Of a built-in code."""
    match = re.fullmatch(r"surface(\d+)", code := row.json_metadata["code"])
    return int(match[1]) if match else _DISTANCES.get(code)


def _solver(values: dict[str, Any], retired: bool) -> str:
    if values.get("base", "paper") not in SOLVERS:  # a plug-in, which need not be loaded
        return " ".join([values["base"], *(f"{key}={value}" for key, value in values.items() if key != "base")])
    name = solver_name(SOLVERS[values.get("base", "paper")].parse(values))
    return f"retired {name}" if retired else name


def labels_of(
    rows: Rows, always: Collection[str] = (), ignored: Collection[str] = (), in_words: bool = False
) -> list[str]:
    """Equal only for rows that differ in nothing but the `ignored` facts. A fact shows where it is needed."""
    facts = [{key: value for key, value in facts_of(row).items() if key not in ignored} for row in rows]
    parts: list[tuple[str, ...]] = [() for _ in rows]
    for key in dict.fromkeys([*always, *(key for own in facts for key in own)]):
        values = collections.defaultdict(set)
        for own, known in zip(facts, parts, strict=True):
            values[known].add(str(own.get(key)))
        # The circuit's axes show wherever they vary; other facts only between rows that are still alike.
        varies = key in always or (
            key in CIRCUIT_KEYS and len(set().union(*values.values())) > 1 and key not in _DIGESTS
        )
        shown = [varies or len(values[known]) > 1 for known in parts]
        parts = [
            (*known, (words_for if in_words else _text)(key, own[key])) if show and own.get(key) is not None else known
            for known, own, show in zip(parts, facts, shown, strict=True)
        ]
    return [", ".join(known) for known in parts]


def _text(key: str, value: Any) -> str:
    if key in ("decoder", "code", "strike", "noise_model"):
        return str(value)
    if key in _DIGESTS:
        return f"{key} {digest_of(value)[:6]}"
    return (
        f"{value} cycles" if key == "cycles" else f"{key} {value:.6g}" if isinstance(value, float) else f"{key} {value}"
    )


def name_and_unit(key: str) -> tuple[str, str]:
    suffix = next((each for each in _UNITS if key.endswith(f"_{each}")), "")
    name = key.removesuffix(f"_{suffix}").replace("_", " ")
    return _NAMES.get(name, name), _UNITS.get(suffix, "")


def words_for(key: str, value: Any) -> str:
    """A fact as a paper would put it."""
    if phrase := _PHRASES.get((key, str(value))):
        return phrase
    if key == "code" and (match := re.fullmatch(r"surface(\d+)", value)):
        return f"distance {match[1]}"
    if key in ("code", "positions", "hardware"):
        return _BICYCLES.get(value, Path(value).stem)
    if key == "basis":
        return f"{value} basis"
    if key in ("decoder", "strike", "cycles", *_DIGESTS):
        return _text(key, value)
    name, unit = name_and_unit(key)
    return f"{name} {_number(value)} {unit}".strip() + "-fold" * (key == "gap_engineering")


def _number(value: Any) -> str:
    if isinstance(value, list):
        return f"({', '.join(map(_number, value))})"
    return f"{value:.6g}" if isinstance(value, float) else str(value)
