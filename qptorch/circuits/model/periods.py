"""Where a traced model repeats itself, and the same model with more periods, made by copying."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from qptorch.circuits.model.tracing import Trace
from qptorch.circuits.parsing.loops import MARGIN_TURNS, MIDDLE_TURNS, Loop
from qptorch.circuits.parsing.schedule import Schedule

_PERIODS = (1, 2, 3, 4, 6)  # in turns; each divides the middle, and shows twice in it


class Counts(NamedTuple):
    cycles: int
    detectors: int
    mechanisms: int
    entries: int  # of the effects
    layers: int
    records: int
    readings: int


class Period(NamedTuple):
    start: Counts  # of all that comes before it
    size: Counts
    turns: int
    spare: int  # periods that the whole run has, and the shortened one lacks


def find_period(traced: Trace, schedule: Schedule | None, loop: Loop) -> Period | None:
    """None unless the loop's middle repeats exactly, and no mechanism reaches across a margin."""
    first = loop.first_detector + MARGIN_TURNS * loop.turn_detectors
    start = _counts_before(traced, schedule, first)
    for turns in _PERIODS:
        end = _counts_before(traced, schedule, first + turns * loop.turn_detectors)
        size = Counts(*(after - before for before, after in zip(start, end, strict=True)))
        period = Period(start, size, turns, loop.spare_turns // turns)
        if (
            size.cycles > 0
            and _shows_faults(schedule, period)
            and _repeats(traced, schedule, period)
            and _is_local(traced, period)
        ):
            return period
    return None


def with_more_periods(traced: Trace, period: Period, more: int) -> Trace:
    def stretched(values: np.ndarray, axis: str, step: np.ndarray | int) -> np.ndarray:
        first, length = getattr(period.start, axis), getattr(period.size, axis)
        copies = np.arange(more).reshape(-1, *[1] * values.ndim)
        middle = _moved(values[first : first + length], (copies * step).astype(values.dtype))
        tail = _moved(values[first:], np.asarray(more * step, values.dtype))
        return np.concatenate([values[:first], middle.reshape(more * length, *values.shape[1:]), tail])

    weights, rows, cycles, *others = (stretched(*each) for each in _arrays(traced, period.size))
    observables = traced.effects.shape[0] - len(traced.detector_cycles)
    rows, starts = np.where(rows < 0, len(cycles) + ~rows, rows), np.append(0, weights.cumsum()).astype(np.int32)
    shape = len(cycles) + observables, len(weights)
    return Trace(scipy.sparse.csc_array((np.ones(len(rows), np.int8), rows, starts), shape), cycles, *others)


def _arrays(traced: Trace, size: Counts) -> Iterator[tuple[np.ndarray, str, np.ndarray | int]]:
    """Each array, what its first axis counts, and what a period adds to its values. Negative values stay."""
    rows, detectors = traced.effects.indices, len(traced.detector_cycles)
    yield np.diff(traced.effects.indptr), "mechanisms", 0
    yield np.where(rows < detectors, rows, ~(rows - detectors)), "entries", size.detectors
    yield traced.detector_cycles, "detectors", size.cycles
    yield traced.first_cycles, "mechanisms", size.cycles
    yield traced.background, "mechanisms", 0
    yield traced.faults, "layers", size.mechanisms
    yield traced.readings, "readings", np.array([size.records, 0, size.mechanisms])
    yield traced.misreads, "records", size.mechanisms


def _moved(values: np.ndarray, step: np.ndarray | int) -> np.ndarray:
    return values + step * (values >= 0)


def _counts_before(traced: Trace, schedule: Schedule | None, detector: int) -> Counts:
    cycle = traced.detector_cycles[detector]
    mechanisms = np.searchsorted(traced.first_cycles, cycle)
    by_cycle = (schedule.layer_cycles, schedule.record_cycles) if schedule else (np.zeros(0),) * 2
    layers, records = (np.searchsorted(each, cycle) for each in by_cycle)
    readings, entries = np.searchsorted(traced.readings[:, 0], records), traced.effects.indptr[mechanisms]
    return Counts(*map(int, (cycle, detector, mechanisms, entries, layers, records, readings)))


def _shows_faults(schedule: Schedule | None, period: Period) -> bool:
    """An error that waits on a qubit until after the loop shows only among the faults after a layer."""
    return schedule is None or bool(schedule.layer_us[period.start.layers :][: period.size.layers].any())


def _repeats(traced: Trace, schedule: Schedule | None, period: Period) -> bool:
    arrays = list(_arrays(traced, period.size))
    if schedule:
        arrays += [(schedule.layer_us, "layers", 0), (schedule.layer_cycles, "layers", period.size.cycles)]
    for values, axis, step in arrays:
        first, length = getattr(period.start, axis), getattr(period.size, axis)
        middle = values[first : first + length * (MIDDLE_TURNS // period.turns)]
        # Stim sums probabilities in another order near a loop's ends.
        if not np.allclose(_moved(middle[: len(middle) - length], step), middle[length:], rtol=1e-12, atol=0):
            return False
    return True


def _is_local(traced: Trace, period: Period) -> bool:
    rows, detectors = traced.effects.indices, len(traced.detector_cycles)
    first_cycles = np.repeat(traced.first_cycles, np.diff(traced.effects.indptr))[rows < detectors]
    reach = (traced.detector_cycles[rows[rows < detectors]] - first_cycles).max(initial=0)
    return bool(reach * period.turns < MARGIN_TURNS * period.size.cycles)
