"""What each Pauli fault flips, found by carrying detectors backwards through the circuit."""

import collections
from typing import NamedTuple

import numpy as np

from qptorch.circuits.parsing.schedule import Schedule

Effect = frozenset[int]  # detector indices, and observable indices offset by the number of detectors
NOTHING: Effect = frozenset()


class Reading(NamedTuple):
    record: int
    qubit: int  # -1 for a record that measures nothing
    misread: Effect  # of a wrong result alone
    flipped: Effect  # of a flip of the qubit just before


class EffectTable(dict[Effect, int]):
    """Numbers effects in the order in which they are first looked up."""

    def __missing__(self, effect: Effect) -> int:
        self[effect] = number = len(self)
        return number


def fault_effects(schedule: Schedule, table: EffectTable) -> tuple[np.ndarray, list[Reading]]:
    """[layers, 3, qubits]: the number of the effect of an X, Y or Z after each layer. Also every reading."""
    qubits, detectors = schedule.qubits, len(schedule.detector_cycles)
    # by_x[q] is what an X on qubit q would flip, at the point that the backward walk has reached.
    by_x, by_z = dict.fromkeys(qubits, NOTHING), dict.fromkeys(qubits, NOTHING)
    by_record: dict[int, Effect] = collections.defaultdict(frozenset)
    records = sum(len(step.measured) for step in schedule.steps)
    numbers = np.full((len(schedule.layer_us), 3, len(qubits)), table[NOTHING], np.int32)
    layer, detector, readings = len(numbers), detectors, []

    for step in reversed(schedule.steps):
        if step.name == "TICK":
            layer -= 1
            if schedule.layer_us[layer] > 0:
                by_y = map(frozenset.__xor__, by_x.values(), by_z.values())
                numbers[layer] = [list(map(table.__getitem__, each)) for each in (by_x.values(), by_y, by_z.values())]
            continue
        detector -= step.name == "DETECTOR"
        own = frozenset([detector if step.name == "DETECTOR" else detectors + step.observable])
        for lookback in step.lookbacks:
            by_record[records + lookback] ^= own
        for primitive, targets in reversed(step.primitives):
            if primitive == "CX":
                for control, target in reversed(targets):
                    by_x[control] ^= by_x[target]
                    by_z[target] ^= by_z[control]
                continue
            for target in reversed(targets):
                if primitive in ("M", "R") and by_z[target]:
                    _remove_gauge(by_z[target], by_x, by_z)
                if primitive == "H":
                    by_x[target], by_z[target] = by_z[target], by_x[target]
                elif primitive == "S":
                    by_x[target] ^= by_z[target]
                elif primitive == "R":
                    by_x[target] = by_z[target] = NOTHING
                elif primitive.startswith("FEEDBACK"):
                    lookback, qubit = target
                    by_record[records + lookback] ^= (by_x if primitive[-1] == "X" else by_z)[qubit]
                elif primitive in ("M", "PAD"):
                    records -= 1
                    readers = by_record.pop(records, NOTHING)
                    if primitive == "M":
                        by_x[target] ^= readers
                    measured = (target, by_x[target]) if primitive == "M" else (-1, NOTHING)
                    readings.append(Reading(records, measured[0], readers, measured[1]))
                    if step.measured and isinstance(step.measured[0], int):
                        table[readers]  # one qubit's result can always be wrong, even with no reset after it
                elif target in by_x:  # an observable's X is flipped by Z, and its Z by X
                    (by_z if primitive == "X" else by_x)[target] ^= own
    return numbers, readings


def _remove_gauge(gauge: Effect, *by_pauli: dict[int, Effect]) -> None:
    """These detectors flip together at random, so earlier faults need not flip the last. Stim chooses the same one."""
    last = max(gauge)
    for effects in by_pauli:
        effects.update({qubit: effect ^ gauge for qubit, effect in effects.items() if last in effect})
