"""A run of any length, laid over a short one that holds every window that the long one has."""

import bisect
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qptorch.circuits.model.fault_model import FaultModel, faults_of, folded_of, template_of
from qptorch.circuits.windowing.windows import Windows


class Shift(NamedTuple):
    """What a place in the run has more of before it than its template."""

    cycles: int = 0
    rows: int = 0
    columns: int = 0
    records: int = 0


class Timeline:
    """`windows` are the template's. Nothing that uses them looks back over more than `lookback` cycles."""

    def __init__(self, model: FaultModel, lookback: int) -> None:
        self.model, self.cycles, self.lookback = model, model.num_cycles, lookback
        periods = folded_of(model).periods
        more = [min(-(-lookback // period.size.cycles) + 2, period.spare) for period in periods]
        self.windows = Windows(template_of(model, more))
        self._folds, added = [], 0  # the last cycle that each stands for itself, its period, and how many it lacks
        for (start, size, _, spare), count in zip(periods, more, strict=True):
            added += count * size.cycles
            self._folds.append((start.cycles + added, size, spare - count))

    def shift(self, end: int) -> Shift:
        """For what ends at this cycle."""
        cycles = rows = columns = records = 0
        for last, size, lacking in self._folds:
            count = min(max(-((last + cycles - end) // size.cycles), 0), lacking)
            cycles, rows = cycles + count * size.cycles, rows + count * size.detectors
            columns, records = columns + count * size.mechanisms, records + count * size.records
        return Shift(cycles, rows, columns, records)

    def first_row(self, cycle: int) -> int:
        shift = self.shift(cycle)
        return self.windows.first_rows[cycle - shift.cycles] + shift.rows

    def first_column(self, cycle: int) -> int:
        shift = self.shift(cycle)
        return self.windows.first_columns[cycle - shift.cycles] + shift.columns

    def first_record(self, cycle: int) -> int:
        shift, schedule = self.shift(cycle), faults_of(self.windows.model).schedule
        return int(schedule.record_cycles.searchsorted(cycle - shift.cycles)) + shift.records if schedule else 0

    def pieces(self, start: int, end: int) -> Iterator[tuple[int, int, Shift]]:
        """Some cycles as ranges of the template's, each with its shift."""
        for first in range(start, end, self.lookback):
            shift = self.shift(last := min(first + self.lookback, end))
            yield first - shift.cycles, last - shift.cycles, shift

    def cycles_within(self, rows: int) -> int:
        """The most cycles, from the first, that have no more than so many detectors."""
        return bisect.bisect_right(range(self.cycles + 1), rows, key=self.first_row) - 1

    def detectors(self, start: int, end: int) -> slice | np.ndarray:
        """Those of some cycles, in order of cycle."""
        if self.windows.is_in_order:
            return slice(self.first_row(start), self.first_row(end))
        parts = [np.zeros(0, int)]
        for first, last, shift in self.pieces(start, end):
            parts.append(self.windows.detector_order[self.windows.window(first, last).rows] + shift.rows)
        return np.concatenate(parts)
