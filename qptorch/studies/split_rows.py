"""Estimates by splitting as rows of statistics.

Such a row has no shots and no errors, so sinter's tools find no rate in it. Its custom counts hold its repeats.
"""

import collections
import math

import sinter

from qptorch.rare.repeats import Assessment, Repeat, assess_repeats
from qptorch.studies.stats_file import MICRO

_CHANCES = [name for name, kind in Repeat.__annotations__.items() if kind is float]


def is_split(metadata: dict) -> bool:
    return metadata.get("method") == "splitting"


def counts_of(index: int, repeat: Repeat) -> collections.Counter[str]:
    """A chance is kept as its negative logarithm in millionths, plus one. Zeros are left out."""
    values = {
        name: round(-MICRO * math.log(min(value, 1))) + 1 if name in _CHANCES else int(value)
        for name, value in repeat._asdict().items()
        if value
    }
    return collections.Counter({f"repeat_{index}_{name}": value for name, value in (values | {"copies": 1}).items()})


def repeats_of(row: sinter.TaskStats) -> list[Repeat]:
    """A repeat that `sinter combine` has added to itself counts once."""
    repeats = list[Repeat]()
    while copies := row.custom_counts[f"repeat_{len(repeats)}_copies"]:
        stored = {name: row.custom_counts[f"repeat_{len(repeats)}_{name}"] // copies for name in Repeat._fields}
        chances = {name: math.exp((1 - stored[name]) / MICRO) for name in _CHANCES if stored[name]}
        repeats.append(Repeat._make((stored | chances).values()))
    return repeats


def assessment_of(row: sinter.TaskStats) -> Assessment:
    return assess_repeats(repeats_of(row))
