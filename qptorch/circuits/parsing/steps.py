"""Any Stim circuit as a flat list of a few kinds of step."""

import itertools
import re
from collections.abc import Hashable
from typing import NamedTuple

import stim

from qptorch.base.errors import InputError

_NO_EFFECT = {"I", "II", "X", "Y", "Z", "I_ERROR", "II_ERROR", "QUBIT_COORDS", "SHIFT_COORDS"}
RECORDS_ONLY = {"MPAD", "HERALDED_ERASE", "HERALDED_PAULI_CHANNEL_1"}
_NOISY = {name for name, gate in stim.gate_data().items() if gate.is_noisy_gate} - _NO_EFFECT | RECORDS_ONLY


class Step(NamedTuple):
    """One instruction, reduced to the primitives that errors are propagated through."""

    name: str
    gate: str | None = None  # the kind of gate that sets its duration
    qubits: frozenset[int] = frozenset()
    primitives: tuple[tuple[str, list], ...] = ()  # H, S, CX, FEEDBACK_X or _Z, M, R, PAD, or an observable's X or Z
    measured: tuple[Hashable, ...] = ()  # what each new record measures; None if it measures nothing
    lookbacks: tuple[int, ...] = ()
    observable: int = 0
    pairs: tuple[tuple[int, int], ...] = ()  # the qubits of its two-qubit gates
    flip: float = 0  # the probability that each of its results is wrong, as in M(0.01)
    pause_ns: float | None = None  # as in TICK[pause_ns=500]


def is_noisy(circuit: stim.Circuit) -> bool:
    for item in circuit:
        if isinstance(item, stim.CircuitRepeatBlock):
            if is_noisy(item.body_copy()):
                return True
        elif item.name in _NOISY and any(item.gate_args_copy()):
            return True
    return False


def flat_steps(circuit: stim.Circuit, known: dict[str, Step] | None = None) -> list[Step]:
    known = {} if known is None else known
    steps = []
    for item in circuit:
        if isinstance(item, stim.CircuitRepeatBlock):
            steps += flat_steps(item.body_copy(), known) * item.repeat_count
        elif item.name == "DETECTOR":
            steps.append(Step("DETECTOR", lookbacks=tuple([target.value for target in item.targets_copy()])))
        else:
            text = str(item)
            if text not in known:
                known[text] = _step(item)._replace(pause_ns=_pause_ns(item))
            steps.append(known[text])
    return steps


def _pause_ns(instruction: stim.CircuitInstruction) -> float | None:
    if not (match := re.fullmatch(r"(?i)\s*pause_(ns|us)\s*=(.*)", instruction.tag)):
        return None
    if not re.fullmatch(r"(?i)\s*(\d+\.?\d*|\.\d+)(e[+-]?\d\d?)?\s*", match[2]):
        raise InputError(f"the tag [{instruction.tag}] must give a duration, as in [pause_ns=500]")
    return float(match[2]) * (1000 if match[1].lower() == "us" else 1)


def _step(instruction: stim.CircuitInstruction) -> Step:
    name, targets, arguments = instruction.name, instruction.targets_copy(), instruction.gate_args_copy()
    if name in ("TICK", "QUBIT_COORDS", "SHIFT_COORDS"):
        return Step(name)
    if name == "OBSERVABLE_INCLUDE":
        paulis = tuple((p, [t.value for t in targets if t.pauli_type in (p, "Y")]) for p in "XZ")
        lookbacks = tuple(target.value for target in targets if target.is_measurement_record_target)
        return Step(name, primitives=paulis, lookbacks=lookbacks, observable=int(arguments[0]))

    data = stim.gate_data(name)
    if name in RECORDS_ONLY:
        padding = (("PAD", targets),)
        return Step(name, primitives=padding, measured=(None,) * len(targets), flip=sum(arguments) * (name == "MPAD"))
    if not (data.is_unitary or data.produces_measurements or data.is_reset):
        return Step(name)

    groups = [[t for t in group if t.qubit_value is not None] for group in instruction.target_groups()]
    gate = "two_qubit" if any(len(group) > 1 for group in groups) else "one_qubit"
    measured: tuple[Hashable, ...] = ()
    if data.produces_measurements:
        gate = "measure"
        product = len(groups[0]) > 1 if groups else False
        measured = tuple(
            (name, *((t.value, t.pauli_type) for t in group)) if product or len(group) != 1 else group[0].value
            for group in groups
        )
    elif data.is_reset:
        gate = "reset"
    qubits = frozenset(target.value for group in groups for target in group)
    primitives = () if name in _NO_EFFECT else _primitives(name, instruction.target_groups())
    pairs = tuple((group[0].value, group[1].value) for group in groups if gate == "two_qubit" and len(group) == 2)
    return Step(name, gate if qubits else None, qubits, primitives, measured, pairs=pairs, flip=sum(arguments))


def _primitives(name: str, groups: list[list[stim.GateTarget]]) -> tuple[tuple[str, list], ...]:
    """Signs do not change what a fault flips, so inverted targets lose theirs."""
    primitives: list[tuple[str, list]] = []
    for is_classical, run in itertools.groupby(groups, lambda group: any(t.qubit_value is None for t in group)):
        if is_classical:
            primitives += [primitive for group in run for primitive in _feedback(name, group)]
            continue
        text = " ".join(("*" if stim.gate_data(name).takes_pauli_targets else " ").join(map(_text, g)) for g in run)
        for part in stim.Circuit(f"{name} {text}").decomposed():
            values: list = [target.value for target in part.targets_copy()]
            pairs = list(zip(values[::2], values[1::2], strict=False))
            primitives.append(("PAD" if part.name == "MPAD" else part.name, pairs if part.name == "CX" else values))
    return tuple(primitives)


def _text(target: stim.GateTarget) -> str:
    return f"{target.pauli_type.strip('I')}{target.value}"


def _feedback(name: str, pair: list[stim.GateTarget]) -> list[tuple[str, list]]:
    """A record on either side of a controlled gate applies the Pauli that the other side names."""
    for bit, qubit, pauli in zip(pair, pair[::-1], name[::-2] if len(name) == 3 else name[-1] + "Z", strict=True):
        if bit.is_measurement_record_target and qubit.is_qubit_target:
            parts = {"X": "X", "Y": "XZ", "Z": "Z"}[pauli]
            return [(f"FEEDBACK_{part}", [(bit.value, qubit.value)]) for part in parts]
    return []
