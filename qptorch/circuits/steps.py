"""Any Stim circuit as a flat list of a few kinds of step."""

from collections.abc import Hashable
from typing import NamedTuple

import stim

_NO_EFFECT = {"I", "II", "X", "Y", "Z", "I_ERROR", "II_ERROR", "QUBIT_COORDS", "SHIFT_COORDS"}
_RECORDS_ONLY = {"MPAD", "HERALDED_ERASE", "HERALDED_PAULI_CHANNEL_1"}


class Step(NamedTuple):
    """One instruction, reduced to the primitives that errors are propagated through."""

    name: str
    gate: str | None = None  # the kind of gate that sets its duration
    qubits: frozenset[int] = frozenset()
    primitives: tuple[tuple[str, list], ...] = ()  # H, S, CX, FEEDBACK, M, R, PAD, or X and Z of an observable
    measured: tuple[Hashable, ...] = ()  # what each new record measures; None if it measures nothing
    lookbacks: tuple[int, ...] = ()
    observable: int = 0
    noisy: bool = False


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
                known[text] = _step(item)
            steps.append(known[text])
    return steps


def _step(instruction: stim.CircuitInstruction) -> Step:
    name, targets, arguments = instruction.name, instruction.targets_copy(), instruction.gate_args_copy()
    if name in ("TICK", "QUBIT_COORDS", "SHIFT_COORDS"):
        return Step(name)
    if name == "OBSERVABLE_INCLUDE":
        paulis = tuple((p, [t.value for t in targets if t.pauli_type in (p, "Y")]) for p in "XZ")
        lookbacks = tuple(target.value for target in targets if target.is_measurement_record_target)
        return Step(name, primitives=paulis, lookbacks=lookbacks, observable=int(arguments[0]))

    data = stim.gate_data(name)
    noisy = data.is_noisy_gate and any(arguments) and name not in _NO_EFFECT
    if name in _RECORDS_ONLY:
        padding = (("PAD", targets),)
        return Step(name, primitives=padding, measured=(None,) * len(targets), noisy=any(arguments))
    if not (data.is_unitary or data.produces_measurements or data.is_reset):
        return Step(name, noisy=noisy)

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
    primitives = () if name in _NO_EFFECT else _primitives(stim.CircuitInstruction(name, targets))
    return Step(name, gate if qubits else None, qubits, primitives, measured, noisy=noisy)


def _primitives(instruction: stim.CircuitInstruction) -> tuple[tuple[str, list], ...]:
    circuit = stim.Circuit()
    circuit.append(instruction)
    primitives: list[tuple[str, list]] = []
    for part in circuit.decomposed():
        if part.name != "CX":
            primitives.append(("PAD" if part.name == "MPAD" else part.name, [t.value for t in part.targets_copy()]))
            continue
        for control, target in part.target_groups():
            if control.is_sweep_bit_target or not target.is_qubit_target:
                continue
            kind = "CX" if control.is_qubit_target else "FEEDBACK"
            if not primitives or primitives[-1][0] != kind:
                primitives.append((kind, []))
            primitives[-1][1].append((control.value, target.value))
    return tuple(primitives)
