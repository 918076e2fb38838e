"""Standard circuit noise, added to a noiseless circuit."""

from collections.abc import Container, Iterable
from typing import NamedTuple

import stim

from qptorch.base.errors import InputError, choose


class NoiseModel(NamedTuple):
    """Each place's error probability, as a multiple of the noise level."""

    one_qubit: float
    two_qubit: float
    reset: float
    before_measure: float = 0  # a flip of the qubit
    misread: float = 0  # a flip of the result
    after_measure: float = 0
    idle: float = 0
    waiting: float = 0  # more, for a qubit that idles while others are measured or reset
    each_cycle: float = 0  # on the data qubits of a built-in code
    while_measuring: float = 0  # in place of that, in any circuit: on the qubits that are not being measured

    def for_any_circuit(self) -> "NoiseModel":
        return self._replace(each_cycle=0, while_measuring=self.each_cycle)


NOISE_MODELS = {
    "uniform": NoiseModel(1, 1, 1, before_measure=1, each_cycle=1),  # Stim's generated circuits, with all four settings
    "si1000": NoiseModel(0.1, 1, 2, misread=5, after_measure=1, idle=0.1, waiting=2),
}


def noise_levels(noise: float, name: str) -> NoiseModel:
    model = NOISE_MODELS[choose("noise model", name, NOISE_MODELS)]
    if isinstance(noise, bool) or not 0 <= noise <= 0.5 / max(model):
        raise InputError(f"noise is a probability, from 0 to {0.5 / max(model):g} for {name}, not {noise!r}")
    return NoiseModel(*(factor * noise for factor in model))


def with_noise(
    circuit: stim.Circuit, levels: NoiseModel, qubits: frozenset[int] | None = None, perfect: Container[int] = ()
) -> stim.Circuit:
    """`qubits` may idle; by default, all that a gate acts on. The `perfect` instructions, by place, get no noise."""
    qubits = _used_qubits(circuit) if qubits is None else qubits
    noisy, is_slow, measures = stim.Circuit(), False, False
    busy: set[int] = set()
    settling: set[int] = set()  # perfectly measured; they get their noise before the next noisy gate

    def add(name: str, targets: Iterable[int], probability: float) -> None:
        if probability and (targets := list(targets)):
            noisy.append(name, targets, probability)

    def end_layer() -> None:
        for probability in (levels.idle, levels.waiting * is_slow, levels.while_measuring * measures) if busy else ():
            add("DEPOLARIZE1", sorted(qubits - busy), probability)
        busy.clear()

    for place, item in enumerate(circuit):
        if isinstance(item, stim.CircuitRepeatBlock) or item.name == "TICK":
            end_layer()
            is_slow = measures = False
            noisy += (
                circuit[place : place + 1]
                if item.name == "TICK"
                else with_noise(item.body_copy(), levels, qubits) * item.repeat_count
            )
            continue
        gate, targets = stim.gate_data(item.name), _gate_qubits(item)
        if place in perfect:
            noisy.append(item)
            settling.update(targets)
            continue
        if targets:
            add("DEPOLARIZE1", sorted(settling), levels.after_measure)
            settling.clear()
        flip = "Z_ERROR" if item.name.endswith("X") else "X_ERROR"
        if gate.produces_measurements and targets:
            before = levels.before_measure * gate.is_single_qubit_gate  # no one flip is sure to change a product
            add(flip, targets, before)
            misread = levels.misread + levels.before_measure - before
            noisy.append(
                stim.CircuitInstruction(item.name, item.targets_copy(), [misread] * bool(misread), tag=item.tag)
            )
            measures = True
            add("DEPOLARIZE1", targets, levels.after_measure * (not gate.is_reset))
        else:
            noisy.append(item)
        if gate.is_reset:
            add(flip, targets, levels.reset)
        elif gate.is_unitary:
            add(
                *(
                    ("DEPOLARIZE2", targets, levels.two_qubit)
                    if gate.is_two_qubit_gate
                    else ("DEPOLARIZE1", targets, levels.one_qubit)
                )
            )
        busy.update(targets)
        is_slow |= bool(targets) and not gate.is_unitary
    end_layer()
    return noisy


def _gate_qubits(instruction: stim.CircuitInstruction) -> list[int]:
    """Classically controlled gates are done in software, and have no noise."""
    gate = stim.gate_data(instruction.name)
    if instruction.name == "MPAD" or not (gate.is_unitary or gate.is_reset or gate.produces_measurements):
        return []
    groups = (group for group in instruction.target_groups() if all(t.qubit_value is not None for t in group))
    return [target.value for group in groups for target in group]


def _used_qubits(circuit: stim.Circuit) -> frozenset[int]:
    parts = (
        _used_qubits(x.body_copy()) if isinstance(x, stim.CircuitRepeatBlock) else _gate_qubits(x) for x in circuit
    )
    return frozenset().union(*parts)
