"""Rotated surface codes."""

import math

import numpy as np
import stim

from qptorch.base import limits
from qptorch.base.errors import InputError, require_count
from qptorch.circuits.codes.memory import CssLayout, memory_circuit, require_pitch
from qptorch.circuits.codes.noise import noise_levels

# The two orders differ so that a fault halfway through a check spreads across the logical operator, not along it.
_STEPS = {"X": [(1, 1), (-1, 1), (1, -1), (-1, -1)], "Z": [(1, 1), (1, -1), (-1, 1), (-1, -1)]}


def surface_code(
    distance: int,
    *,
    cycles: int,
    basis: str = "Z",
    pitch_mm: float = 2.5,
    noise: float = 0.0,
    noise_model: str = "uniform",
) -> stim.Circuit:
    """A memory experiment, centred on the origin. `pitch_mm` is the distance from data qubit to ancilla.

    `noise` is the level of circuit noise, in the `noise_model` "uniform" or "si1000". With none, the background of a
    fault model is the baseline T1.

    >>> circuit = surface_code(7, cycles=100)
    >>> circuit.num_qubits, circuit.num_detectors
    (97, 4800)
    """
    if require_count("distance", distance, 3) % 2 == 0:
        raise InputError(f"the distance must be odd, not {distance}")
    limits.require_within("the number of qubits", 2 * distance**2 - 1, limits.QUBIT_INDEX, "use a smaller distance")
    side = 2 * distance
    data = [(x, y) for y in range(1, side, 2) for x in range(1, side, 2)]
    corners = [(x, y) for y in range(0, side + 1, 2) for x in range(0, side + 1, 2)]
    ancillas = {
        "X": [(x, y) for x, y in corners if (x + y) % 4 == 2 and 0 < x < side],
        "Z": [(x, y) for x, y in corners if (x + y) % 4 == 0 and 0 < y < side],
    }
    places = data + ancillas["X"] + ancillas["Z"]
    qubit_at = {place: qubit for qubit, place in enumerate(places)}

    checks: dict = {"X": {}, "Z": {}}
    layers: list[list[tuple[int, int]]] = [[], [], [], []]
    for kind, steps in _STEPS.items():
        for x, y in ancillas[kind]:
            ancilla = qubit_at[x, y]
            for layer, (dx, dy) in zip(layers, steps, strict=True):
                if (qubit := qubit_at.get((x + dx, y + dy))) is not None:
                    layer.append((ancilla, qubit) if kind == "X" else (qubit, ancilla))
                    checks[kind].setdefault(ancilla, []).append(qubit)
    layout = CssLayout(
        xy_mm=(np.array(places) - distance) * require_pitch(pitch_mm) / math.sqrt(2),
        data=range(len(data)),
        checks=checks,
        logicals={"X": [range(0, len(data), distance)], "Z": [range(distance)]},
        cnot_layers=layers,
    )
    return memory_circuit(layout, cycles, basis, noise_levels(noise, noise_model))
