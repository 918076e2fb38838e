"""The memory experiment that the built-in CSS codes share."""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np
import stim

from qptorch.base import limits
from qptorch.base.errors import InputError, doubt_unit, require_count, unknown_choice
from qptorch.circuits.codes.noise import NoiseModel, with_noise


@dataclasses.dataclass(frozen=True)
class CssLayout:
    xy_mm: np.ndarray
    data: Sequence[int]
    checks: dict[str, dict[int, Sequence[int]]]  # basis -> ancilla -> its data qubits
    logicals: dict[str, Sequence[Sequence[int]]]
    cnot_layers: Sequence[Sequence[tuple[int, int]]]  # (control, target)


def memory_circuit(layout: CssLayout, cycles: int, basis: str, levels: NoiseModel) -> stim.Circuit:
    """Preparation and the final readout have no TICK of their own, so they take no time."""
    require_count("cycles", cycles)
    basis = str(basis).upper()
    if basis not in ("X", "Z"):
        raise unknown_choice("basis", basis, ["X", "Z"])
    ancillas, data = sorted([*layout.checks["X"], *layout.checks["Z"]]), layout.data
    detectors = cycles * len(ancillas)
    limits.require_within("the number of detectors", detectors, limits.FOLDED_DETECTORS, "use fewer cycles")
    ancilla_record = {ancilla: index - len(ancillas) for index, ancilla in enumerate(ancillas)}
    data_record = {qubit: index - len(data) for index, qubit in enumerate(data)}

    def line(name: str, targets: Iterable[object]) -> str:
        return f"{name} {' '.join(map(str, targets))}"

    def detector(ancilla: int, records: Iterable[int]) -> str:
        x, y = layout.xy_mm[ancilla]
        return line(f"DETECTOR({x:.6g}, {y:.6g}, 0)", (f"rec[{record}]" for record in records))

    hadamards = line("H", layout.checks["X"])
    cnots = [line("CX", (qubit for pair in layer for qubit in pair)) for layer in layout.cnot_layers]
    cycle = "\nTICK\n".join([hadamards, *cnots, hadamards, line("MR", ancillas), ""])
    cycle = f"{line(f'DEPOLARIZE1({levels.each_cycle!r})', data)}\n" * bool(levels.each_cycle) + cycle
    comparisons = [detector(a, [record, record - len(ancillas)]) for a, record in ancilla_record.items()]

    lines = [f"QUBIT_COORDS({x:.6g}, {y:.6g}) {qubit}" for qubit, (x, y) in enumerate(layout.xy_mm)]
    lines += [line(f"X_ERROR({levels.reset!r})", sorted([*data, *ancillas]))] * bool(levels.reset)
    preparation = stim.Circuit("\n".join(lines + [line("H", data)] * (basis == "X")))
    lines = [cycle, *(detector(ancilla, [ancilla_record[ancilla]]) for ancilla in layout.checks[basis])]
    if cycles > 1:
        lines += [f"REPEAT {cycles - 1} {{", cycle, "SHIFT_COORDS(0, 0, 1)", *comparisons, "}"]
    lines += [line("MX" if basis == "X" else "M", data), "SHIFT_COORDS(0, 0, 1)"]
    for ancilla, support in layout.checks[basis].items():
        lines.append(detector(ancilla, [*map(data_record.__getitem__, support), ancilla_record[ancilla] - len(data)]))
    for index, support in enumerate(layout.logicals[basis]):
        lines.append(line(f"OBSERVABLE_INCLUDE({index})", (f"rec[{data_record[qubit]}]" for qubit in support)))
    experiment = stim.Circuit("\n".join(lines))
    return preparation + (with_noise(experiment, levels) if any(levels) else experiment)


def require_pitch(pitch_mm: float) -> float:
    if not 0 < pitch_mm < float("inf"):
        raise InputError(f"the pitch must be a positive number of millimetres, not {pitch_mm}")
    doubt_unit("pitch_mm", pitch_mm, 0.01, 100)
    return pitch_mm
