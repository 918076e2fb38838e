"""A circuit that holds what flags and other files gave, so that it means the same without them.

Positions and noise are plain Stim. Hardware values go in the tag of an empty instruction: `I[qptorch name=value ...]`.
"""

import re
import textwrap
from collections.abc import Mapping

import numpy as np
import scipy.sparse
import stim

from qptorch.base.errors import InputError

_MARK = "qptorch"
HAS_ERRORS = "has_errors"  # the value that says that the noise includes a hardware file's


def stored_values(circuit: stim.Circuit) -> dict[str, float]:
    first = circuit[0] if len(circuit) else None
    words = first.tag.split() if isinstance(first, stim.CircuitInstruction) and first.name == "I" else []
    try:
        pairs = (word.split("=") for word in words[1:] if words[0] == _MARK)
        return {name: float(value) for name, value in pairs}
    except ValueError:
        raise InputError(f"the circuit's tag {' '.join(words)!r} must list name=number pairs") from None


def with_values(circuit: stim.Circuit, values: Mapping[str, float]) -> stim.Circuit:
    rest = circuit[1:] if stored_values(circuit) else circuit
    tag = " ".join([_MARK, *(f"{name}={value!r}" for name, value in values.items())])
    return stim.Circuit(f"I[{tag}]") + rest if values else rest


def with_positions(circuit: stim.Circuit, qubits: list[int], xy_mm: np.ndarray) -> stim.Circuit:
    lines = [f"QUBIT_COORDS({x!r}, {y!r}) {qubit}" for qubit, (x, y) in zip(qubits, xy_mm.tolist(), strict=True)]
    return stim.Circuit("\n".join([*lines, re.sub(r"(?m)^\s*QUBIT_COORDS.*$", "", exact_text(circuit))]))


def with_error_model(circuit: stim.Circuit, effects: scipy.sparse.sparray, probabilities: np.ndarray) -> stim.Circuit:
    """Each mechanism becomes a noisy MPAD record at the start, which its detectors and observables read."""
    likely = np.flatnonzero(probabilities)
    readers, lines = effects[:, likely].tocsr(), [f"MPAD({p!r}) 0" for p in probabilities[likely].tolist()]
    records, detector = len(likely), 0

    def reads(row: int) -> str:
        return "".join(f" rec[{i - records}]" for i in readers.indices[readers.indptr[row] : readers.indptr[row + 1]])

    for item in circuit.without_noise().flattened():
        lines.append(str(item) + (reads(detector) if item.name == "DETECTOR" else ""))
        records, detector = records + item.num_measurements, detector + (item.name == "DETECTOR")
    lines += [f"OBSERVABLE_INCLUDE({row - detector}){reads(row)}" for row in range(detector, readers.shape[0])]
    return stim.Circuit("\n".join(lines))


def exact_text(circuit: stim.Circuit) -> str:
    """Stim's own text rounds every argument to six digits."""
    lines = []
    for item in circuit:
        if isinstance(item, stim.CircuitRepeatBlock):
            lines += [f"REPEAT {item.repeat_count} {{", textwrap.indent(exact_text(item.body_copy()), "    "), "}"]
        else:
            lines.append(exact_line(item))
    return "\n".join(lines)


def exact_line(instruction: stim.CircuitInstruction) -> str:
    arguments = ", ".join(repr(value).removesuffix(".0") for value in instruction.gate_args_copy())
    return re.sub(r"^(\w+(\[[^\]]*\])?)\(.*?\)", lambda match: f"{match[1]}({arguments})", str(instruction))
