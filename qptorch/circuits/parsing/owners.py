"""What each detector stands for: a measured qubit, a measured product, or a check that shares its ancilla."""

import collections
from collections.abc import Hashable
from typing import Any

from qptorch.circuits.parsing.cycles import detector_records
from qptorch.circuits.parsing.schedule import Schedule


def detector_owners(schedule: Schedule) -> list[Hashable]:
    """Of all that a detector reads, what is measured most often."""
    records = _checks(schedule) if schedule.shares_ancillas else [x for s in schedule.steps for x in s.measured]
    reads = [[records[count + x] for x in back] or [None] for count, back in detector_records(schedule.steps)]
    uses = collections.Counter(record for record in records if record is not None)
    return [max(read, key=uses.__getitem__) for read in reads]


def _checks(schedule: Schedule) -> list:
    """What each record measures. An ancilla's is named, as a product is, by the qubits that it has just met."""
    uses = collections.Counter(measured for step in schedule.steps for measured in step.measured)
    met: dict[Any, set[int]] = collections.defaultdict(set)
    alike: collections.Counter = collections.Counter()  # an X check and a Z check may have the same qubits
    checks: list = []
    for step in schedule.steps:
        for first, second in step.pairs:
            met[first].add(second)
            met[second].add(first)
        for measured in step.measured:
            if uses[measured] > 1 and (partners := tuple((qubit, "") for qubit in sorted(met.pop(measured, ())))):
                alike[key := (schedule.record_cycles[len(checks)], partners)] += 1
                measured = (alike[key], *partners)
            checks.append(measured)
    return checks
