"""Fitted mechanisms as a plain Stim error model, decomposed for matching where the code allows it."""

import functools
import itertools
import operator
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse
import stim

from qptorch.solvers.matching import edge_splits

_LARGEST_SPLIT = 8
_MATCHABLE_SHARE = 0.9


def error_model(
    effects: scipy.sparse.csc_array,
    probabilities: np.ndarray,
    detectors: int,
    sides: np.ndarray,
    coordinates: Mapping[int, Sequence[float]],
) -> stim.DetectorErrorModel:
    """`effects` is [detectors + observables, mechanisms], and `sides` is each detector's sector."""
    effects, names = effects.sorted_indices(), [f"D{i}" for i in range(detectors)]
    names += [f"L{i}" for i in range(effects.shape[0] - detectors)]
    rows, starts = effects.indices.tolist(), effects.indptr.tolist()
    columns = [tuple(rows[first:last]) for first, last in itertools.pairwise(starts)]
    parts = _decomposed(columns, probabilities, detectors, sides.tolist())
    lines = [
        f"error({probability:.6g}) " + " ^ ".join(" ".join(names[row] for row in part) for part in own)
        for probability, own in zip(probabilities.tolist(), parts, strict=True)
    ]
    places = (f"({', '.join(map(str, place))})" if (place := coordinates.get(i)) else "" for i in range(detectors))
    lines += [f"detector{place} {name}" for place, name in zip(places, names, strict=False)]
    return stim.DetectorErrorModel("\n".join(lines + [f"logical_observable {name}" for name in names[detectors:]]))


def _decomposed(
    columns: list[tuple[int, ...]], probabilities: np.ndarray, detectors: int, sides: list[int]
) -> list[list[tuple[int, ...]]]:
    checks = [tuple(row for row in column if row < detectors) for column in columns]
    edges = {
        checks[i]: i  # the likeliest comes last, and stays
        for i in probabilities.argsort(kind="stable").tolist()
        if 1 <= len(checks[i]) <= 2 and sides[checks[i][0]] == sides[checks[i][-1]]
    }

    def split(index: int) -> list[tuple[int, ...]] | None:
        if checks[index] in edges or not checks[index]:
            return [columns[index]]
        for members in edge_splits(checks[index], edges) if len(checks[index]) <= _LARGEST_SPLIT else ():
            if functools.reduce(operator.xor, (set(columns[member]) for member in members)) == set(columns[index]):
                return [columns[member] for member in members]
        return None

    tried = range(0, len(columns), len(columns) // 200 + 1)
    is_matchable = sum(split(index) is not None for index in tried) >= _MATCHABLE_SHARE * len(tried)
    return [(split(index) if is_matchable else None) or [column] for index, column in enumerate(columns)]
