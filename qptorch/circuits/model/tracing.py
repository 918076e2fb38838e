"""From a circuit's faults and an error model's lines to mechanisms: those that flip the same are one."""

import itertools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import scipy.sparse
import stim

from qptorch.base.sparse import column_hashes
from qptorch.circuits.model.propagation import NOTHING, Effect, EffectTable, Reading, fault_effects
from qptorch.circuits.parsing.error_models import detector_times, listed_errors, merge_probabilities
from qptorch.circuits.parsing.schedule import Schedule

_LEADING_ROWS = 12  # that order the mechanisms, and so keep interior cycles alike; a hash settles the rest
UNMODELLED = -2  # in place of the mechanism of a wrong result that has an effect, which no mechanism has


class Trace(NamedTuple):
    """A mechanism of -1 is none."""

    effects: scipy.sparse.csc_array  # [detectors + observables, mechanisms]
    detector_cycles: np.ndarray
    first_cycles: np.ndarray  # of the mechanisms, which are in that order
    background: np.ndarray
    faults: np.ndarray  # [layers, 3, qubits]: the mechanism of an X, Y or Z
    readings: np.ndarray  # rows of (record, qubit, the mechanism of a wrong result)
    misreads: np.ndarray  # [records]: the mechanism of a wrong result alone


def trace(noise: stim.DetectorErrorModel, schedule: Schedule | None, shape: tuple[int, int]) -> Trace:
    """`shape` is the numbers of detectors and observables."""
    effects, probabilities = listed_errors(noise, shape)
    cycles = schedule.detector_cycles if schedule else detector_times(noise)
    last_cycle = schedule.cycles - 1 if schedule else cycles.max(initial=0)
    table, faults, readings = EffectTable({NOTHING: 0}), np.zeros((0, 3, 0), np.int32), list[Reading]()
    if schedule:
        faults, readings = fault_effects(schedule, table)
        effects = scipy.sparse.hstack([effects, _as_matrix(table, effects.shape[0])], "csc")
    effects, first_cycles, mechanism_of = _merged(effects, np.append(cycles, np.full(shape[1], last_cycle)))
    of_line, of_effect = np.split(mechanism_of, [len(probabilities)])
    background = merge_probabilities(of_line + 1, probabilities, len(first_cycles) + 1)[1:]
    return Trace(effects, cycles, first_cycles, background, of_effect[faults], *_reading_rows(readings, effects))


def _as_matrix(effects: Collection[Effect], rows: int) -> scipy.sparse.csc_array:
    starts = np.append(0, np.fromiter(map(len, effects), int, len(effects)).cumsum()).astype(np.int32)
    indices = np.fromiter(itertools.chain.from_iterable(effects), np.int32, starts[-1])
    matrix = scipy.sparse.csc_array((np.ones(len(indices), np.int8), indices, starts), (rows, len(effects)))
    matrix.sort_indices()
    return matrix


def _hashes(effects: scipy.sparse.csc_array) -> np.ndarray:
    return column_hashes(effects, np.random.default_rng(0).integers(1 << 63, size=effects.shape[0], dtype=np.uint64))


def _merged(
    effects: scipy.sparse.csc_array, row_cycles: np.ndarray
) -> tuple[scipy.sparse.csc_array, np.ndarray, np.ndarray]:
    """The distinct effects, in an order that depends on nothing but themselves; their first cycles; and each one's."""
    sizes = np.diff(effects.indptr)
    kept = np.flatnonzero(sizes)
    starts, sizes, rows = effects.indptr[kept], sizes[kept], effects.indices
    first_cycles = np.minimum.reduceat(row_cycles[rows], starts)
    keys, bits, room = (
        [first_cycles],
        len(row_cycles).bit_length(),
        63 - int(row_cycles.max(initial=0)).bit_length(),
    )
    for place in range(min(sizes.max(initial=0), _LEADING_ROWS)):  # as many to a key as fit, since each costs a sort
        if (room := room - bits) < 0:
            keys, room = [*keys, np.zeros(len(kept), int)], 63 - bits
        keys[-1] = keys[-1] << bits | (rows.take(starts + place, mode="clip") + 1) * (sizes > place)
    if sizes.max(initial=0) > _LEADING_ROWS:
        keys.append(_hashes(effects)[kept].astype(int))
    order = np.lexsort(keys[::-1])
    is_new = np.any([np.diff(key[order], prepend=-1) for key in keys], axis=0)
    mechanism_of = np.full(effects.shape[1], -1, np.int32)
    mechanism_of[kept[order]] = is_new.cumsum() - 1
    return effects[:, kept[order[is_new]]], first_cycles[order[is_new]], mechanism_of


def mechanisms_like(wanted: scipy.sparse.csc_array, effects: scipy.sparse.csc_array) -> np.ndarray:
    """For each wanted column, the mechanism that flips the same, or -1."""
    known, hashes = np.append(_hashes(effects), np.uint64(0)), _hashes(wanted)
    order = known.argsort()
    found = order[known[order].searchsorted(hashes).clip(max=len(known) - 1)]
    return np.where((known[found] == hashes) & (hashes != 0), found, -1)


def _reading_rows(readings: list[Reading], effects: scipy.sparse.csc_array) -> tuple[np.ndarray, np.ndarray]:
    """The last two fields of a trace. In the rows, a flip of the qubit stands for a result that is never wrong."""
    if not readings:
        return np.zeros((0, 3), int), np.zeros(0, int)
    records, qubits, *choices = zip(*reversed(readings), strict=True)
    misread, flipped = (mechanisms_like(_as_matrix(each, effects.shape[0]), effects) for each in choices)
    rows = np.array([records, qubits, np.where(misread < 0, flipped, misread)]).T
    return rows[rows[:, 1] >= 0], np.where(
        (misread < 0) & np.fromiter(map(bool, choices[0]), bool), UNMODELLED, misread
    )
