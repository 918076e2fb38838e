"""The cycle of each measurement. A cycle is one round of checks, so it usually ends before a qubit is measured again.

Where checks take turns on an ancilla, the detectors show the rounds: each compares a check with its last result.
"""

import itertools
from collections.abc import Hashable, Iterator

import numpy as np

from qptorch.base.errors import InputError
from qptorch.circuits.parsing.steps import Step

_OFTEN, _FEWER_CYCLES = 0.2, 0.85  # a few long detectors, or rounds without any, are no sign of shared ancillas


def detector_records(steps: list[Step]) -> Iterator[tuple[int, tuple[int, ...]]]:
    """For each detector: the number of records before it, and how far it looks back."""
    records = 0
    for step in steps:
        records += len(step.measured)
        if step.lookbacks and records + min(step.lookbacks) < 0:
            raise InputError(f"the circuit's {step.name} looks back before the first measurement")
        if step.name == "DETECTOR":
            yield records, step.lookbacks


def record_cycles(steps: list[Step], shortest_round: int) -> np.ndarray:
    """int [records]. `shortest_round` is that of `shortest_shared_round`."""
    if not shortest_round:
        return _cycles(steps, None)
    pairs = _comparisons(steps)
    return _cycles(steps, pairs[pairs[:, 1] - pairs[:, 0] >= shortest_round])


def shortest_shared_round(steps: list[Step]) -> int:
    """0, unless ancillas are reused within a round. Then results that are fewer records apart are of one round."""
    plain = _cycles(steps, None)
    ends = [(count + min(back), count + max(back)) for count, back in detector_records(steps) if back]
    if not _often_skip_a_cycle(plain, np.array(ends, int).reshape(-1, 2)):  # the usual case, seen quickly
        return 0
    if not _often_skip_a_cycle(plain, (found := _comparisons(steps))[:, 2:]):
        return 0
    pairs = found[plain[found[:, 0]] < plain[found[:, 1]], :2]
    if not np.ptp(plain[pairs[:, 0]]):  # detectors that all compare with the first round show no later one
        return 0
    shortest = max(int(np.median(pairs[:, 1] - pairs[:, 0])) // 2, 1)
    rounds = record_cycles(steps, shortest)
    is_fewer = rounds[-1] + 1 < _FEWER_CYCLES * (plain[-1] + 1)
    return shortest if is_fewer and not _often_skip_a_cycle(rounds, pairs) else 0


def _often_skip_a_cycle(cycles: np.ndarray, pairs: np.ndarray) -> bool:
    apart = cycles[pairs[:, 1]] - cycles[pairs[:, 0]]
    return bool(np.sum(apart > 1) > _OFTEN * np.sum(apart > 0))


def _cycles(steps: list[Step], comparisons: np.ndarray | None) -> np.ndarray:
    """With `comparisons`, a qubit that is measured again ends a cycle only if it repeats a check of that cycle."""
    repeats = {} if comparisons is None else {later: earlier for earlier, later in sorted(comparisons[:, :2].tolist())}
    cycles: list[int] = []
    cycle, start, seen = 0, 0, set[Hashable]()
    for step in steps:
        for measured in step.measured:
            if measured in seen and (comparisons is None or repeats.get(len(cycles), -1) >= start):
                cycle, start = cycle + 1, len(cycles)
                seen.clear()
            if measured is not None:
                seen.add(measured)
            cycles.append(cycle)
    return np.array(cycles, int)


def _comparisons(steps: list[Step]) -> np.ndarray:
    """int [detectors that read several results, 4]. The widest gap parts a detector's results into earlier and later.

    A row has the first of the earlier ones, the first of the later ones, and the two beside the gap.
    """
    runs, following = _runs_without_reset(steps)
    rows = []
    for count, lookbacks in detector_records(steps):
        by_run: dict[int, list[int]] = {}
        for record in sorted({count + back for back in lookbacks}):
            if runs[record] >= 0:
                by_run.setdefault(runs[record], []).append(record)
        # With no reset between them, the parity of two results is that of the checks after the first, up to the second.
        own = sorted(
            {following[x] if (len(run) - i) % 2 == 0 else x for run in by_run.values() for i, x in enumerate(run)}
        )
        if len(own) > 1:
            before, after = max(itertools.pairwise(own), key=lambda pair: pair[1] - pair[0])
            rows.append((own[0], after, before, after))
    return np.array(rows, int).reshape(-1, 4)


def _runs_without_reset(steps: list[Step]) -> tuple[list[int], dict[int, int]]:
    """For each record, its qubit's first one since a reset, or -1 if it measures nothing; and its qubit's next one."""
    runs: list[int] = []
    following: dict[int, int] = {}
    last: dict[Hashable, int] = {}
    for step in steps:
        for measured in step.measured:
            record = len(runs)
            if measured in last:
                following[last[measured]] = record
            runs.append(-1 if measured is None else runs[last[measured]] if measured in last else record)
            if isinstance(measured, int) and not step.name.startswith("MR"):
                last[measured] = record
            else:
                last.pop(measured, None)
        for primitive, targets in step.primitives:
            if primitive == "R" or primitive.startswith("FEEDBACK"):
                for target in targets:
                    last.pop(target if primitive == "R" else target[1], None)
    return runs, following
