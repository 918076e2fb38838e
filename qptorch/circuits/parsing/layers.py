"""TICKs for a circuit that lacks them, from the order of the gates on each qubit.

Measurements and resets are slow, so they wait for each other and share layers. Other gates go as early as they can.
Results, detectors and each qubit's noise keep their order, so the circuit means what it did.
"""

import collections
import re
import warnings
from collections.abc import Hashable, Iterator
from typing import Literal, NamedTuple

import stim

from qptorch.circuits.parsing.standalone import exact_line
from qptorch.circuits.parsing.steps import RECORDS_ONLY, Step

# A layer's number has these bits all set if it is a slow one. The numbers between two slow ones are for other gates.
_SLOW = (1 << 32) - 1
_SPARE_DEPTH = 1.5
_RECORD = "record"  # is kept in order, as a qubit is
_HEAD = re.compile(r"\w+(\[[^\]]*\])?(\([^)]*\))?")
_QUBIT = re.compile(r"(?<![\[\d-])([XYZ]?)(\d+)")


def lacks_ticks(steps: list[Step]) -> bool:
    """Whether no TICK follows a gate, or a qubit is in several two-qubit gates or rounds between two TICKs.

    A reset or a change of basis often shares a layer with a gate, and a state may be prepared before the first TICK.
    """
    paired: list[int] = []
    measured: list[Hashable] = []
    has_gates = has_layers = False
    for step in [*steps, None]:
        if step and step.name != "TICK":
            if step.gate:
                has_gates = True
                paired += [qubit for pair in step.pairs for qubit in pair]
                measured += step.measured
            continue
        if len(set(paired)) < len(paired) and (has_layers or measured):
            return True
        if measured and max(collections.Counter(measured).values()) > 2:
            return True
        has_layers |= has_gates and step is not None
        paired, measured = [], []
    return has_gates and not has_layers


def warn_of_derived_layers() -> None:
    message = "the circuit lacks TICKs between its gates, so its layers are derived from their order on each qubit"
    warnings.warn(f"{message}; add TICKs to choose your own", stacklevel=3)


def with_ticks(circuit: stim.Circuit) -> stim.Circuit:
    """Its own TICKs stay, and its REPEAT blocks stay folded. No gate moves across either.

    A circuit that was written layer by layer gets those layers back, if each instruction's gates are kept together.
    One that was written check by check would become far deeper, so its gates move one by one.
    """
    together: list[str] = []
    apart: list[str] = []
    known: dict[str, list[_Operation]] = {}
    _write(circuit, _Layers(), together, known, joins=True)
    _write(circuit, _Layers(), apart, known, joins=False)
    is_by_layer = together.count("TICK") <= _SPARE_DEPTH * apart.count("TICK")
    return stim.Circuit("\n".join(together if is_by_layer else apart))


class _Operation(NamedTuple):
    """An instruction, or its part for one qubit, pair or product."""

    line: str
    speed: Literal["slow", "fast", "instant"]
    qubits: tuple[int, ...]
    uses_record: bool
    product: frozenset[tuple[int, str]] = frozenset()  # the qubits and Paulis, if it measures several together


class _Layers:
    """Those since the last TICK of the circuit's own."""

    def __init__(self, follows_gates: bool = False) -> None:
        self._needs_tick, self._last_written = follows_gates, -1
        self._lines: dict[int, list[str]] = collections.defaultdict(list)
        self._last_use: dict[Hashable, int] = {}  # by anything, noise too
        self._last_gate: dict[int, int] = {}
        self._products: dict[int, list[frozenset]] = {}  # that each qubit's last layer measured

    def add(self, operation: _Operation) -> None:
        wires = [*operation.qubits, *[_RECORD] * operation.uses_record]
        layer = max([self._last_written, *(self._last_use.get(wire, -1) for wire in wires)])
        if operation.speed != "instant":
            busy = [qubit for qubit in operation.qubits if not self._can_share(qubit, operation.product)]
            layer = max([layer, 0, *(self._last_gate.get(qubit, -1) + 1 for qubit in busy)])
            layer = layer | _SLOW if operation.speed == "slow" else layer + (layer & _SLOW == _SLOW)
            for qubit in operation.qubits:
                earlier = self._products.pop(qubit, []) * (self._last_gate.get(qubit) == layer)
                if operation.product:
                    self._products[qubit] = [*earlier, operation.product]
                self._last_gate[qubit] = layer
        self._last_use.update(dict.fromkeys(wires, layer))
        self._lines[layer].append(operation.line)

    def _can_share(self, qubit: int, product: frozenset) -> bool:
        """Different products that commute are measured at once."""
        others = self._products.get(qubit)
        return bool(product and others and all(other != product and _commute(other, product) for other in others))

    def write(self, lines: list[str]) -> None:
        """The last layer stays open, so that a final readout after a loop can join it."""
        for layer in sorted(self._lines):
            if layer > self._last_written:
                lines += ["TICK"] * self._needs_tick
                self._needs_tick, self._last_written = True, layer
            lines += self._lines.pop(layer)


def _commute(first: frozenset, second: frozenset) -> bool:
    return (len(dict(first).keys() & dict(second).keys()) - len(first & second)) % 2 == 0


def _write(
    circuit: stim.Circuit, layers: _Layers, lines: list[str], known: dict[str, list[_Operation]], joins: bool
) -> _Layers:
    """Returns the layers that are open at its end. `known` holds the parts of each instruction that has been seen."""
    for item in _operations(circuit, known, joins):
        if isinstance(item, _Operation):
            layers.add(item)
            continue
        layers.write(lines)
        if isinstance(item, stim.CircuitRepeatBlock):
            lines.append(f"REPEAT {item.repeat_count} {{")
            layers = _write(item.body_copy(), _Layers(follows_gates=True), lines, known, joins)
            lines.append("}")
        else:
            lines.append("TICK")
            layers = _Layers()
    layers.write(lines)
    return layers


def _operations(circuit: stim.Circuit, known: dict[str, list[_Operation]], joins: bool) -> list:
    """TICKs and blocks are left as they are."""
    operations: list = []
    for item in circuit:
        if item.name in ("TICK", "REPEAT"):
            operations.append(item)
            continue
        if (line := exact_line(item)) not in known:
            known[line] = list(_parts(item.name, line))
        if item.name == "ELSE_CORRELATED_ERROR" and operations and isinstance(operations[-1], _Operation):
            operations.append(_joined([operations.pop(), *known[line]]))  # Stim needs them side by side
        elif joins and all(part.speed == "fast" for part in known[line]):
            operations += map(_joined, _disjoint_runs(known[line]))
        else:
            operations += known[line]
    return operations


def _joined(parts: list[_Operation]) -> _Operation:
    qubits = tuple(qubit for part in parts for qubit in part.qubits)
    return parts[0]._replace(line="\n".join(part.line for part in parts), qubits=qubits)


def _disjoint_runs(parts: list[_Operation]) -> list[list[_Operation]]:
    runs: list[list[_Operation]] = [[]]
    used: set[int] = set()
    for part in parts:
        if not used.isdisjoint(part.qubits):
            runs.append([])
            used.clear()
        runs[-1].append(part)
        used.update(part.qubits)
    return runs


def _parts(name: str, line: str) -> Iterator[_Operation]:
    gate, head = stim.gate_data(name), _HEAD.match(line)
    assert head is not None
    words = line[head.end() :].split()
    if name in ("DETECTOR", "MPAD", "QUBIT_COORDS", "SHIFT_COORDS") or not words:
        yield _Operation(line, "instant", (), True)
        return
    is_gate = (gate.is_unitary or gate.is_reset or gate.produces_measurements) and name not in RECORDS_ONLY
    size = 2 if gate.is_two_qubit_gate else 1 if is_gate or gate.is_single_qubit_gate else len(words)
    for first in range(0, len(words), size):
        targets = " ".join(words[first : first + size])
        paulis = [(int(qubit), pauli or name[-1]) for pauli, qubit in _QUBIT.findall(targets)]
        is_timed = is_gate and "[" not in targets  # a gate that a bit controls is done in software
        yield _Operation(
            f"{head[0]} {targets}",
            "instant" if not is_timed else "fast" if gate.is_unitary else "slow",
            tuple(qubit for qubit, _ in paulis),
            gate.produces_measurements or "rec" in targets,
            frozenset(paulis if gate.produces_measurements and len(paulis) > 1 else ()),
        )
