"""Memory circuits that only measurements need."""

import numpy as np
import stim


def stim_memory(task: str, distance: int, noise: float, rounds: int | None = None) -> stim.Circuit:
    """With the same noise of all four kinds that Stim offers."""
    kinds = "after_clifford_depolarization", "before_round_data_depolarization"
    flips = "before_measure_flip_probability", "after_reset_flip_probability"
    return stim.Circuit.generated(
        task, distance=distance, rounds=rounds or distance, **dict.fromkeys(kinds + flips, noise)
    )


def css_colour_code(distance: int, noise: float) -> stim.Circuit:
    """Stim's layout and gates, but Z and X checks take turns, so that the model splits."""
    layout = stim.Circuit.generated("color_code:memory_xyz", distance=distance, rounds=2).flattened()
    layers = [[target.value for target in each.targets_copy()] for each in layout if each.name == "CX"][:6]
    ancillas = [target.value for target in next(each for each in layout if each.name == "MR").targets_copy()]
    data, count = [qubit for qubit in range(layout.num_qubits) if qubit not in ancillas], len(ancillas)
    circuit, rec = stim.Circuit(), stim.target_rec
    for turn in range(2 * distance):
        for layer in layers:
            circuit.append("CX", layer)
            circuit.append("DEPOLARIZE2", layer, noise)
        circuit.append("X_ERROR", ancillas, noise)
        circuit.append("MR", ancillas, noise)
        circuit.append("H", data)
        circuit.append("DEPOLARIZE1", data, noise)
        for place in range(count if turn != 1 else 0):
            circuit.append("DETECTOR", [rec(place - count), rec(place - 3 * count)][: 1 + (turn > 0)])
    circuit.append("M", data, noise)
    pairs = np.concatenate(layers).reshape(-1, 2)
    for place, ancilla in enumerate(ancillas):
        support = [rec(data.index(qubit) - len(data)) for qubit in pairs[pairs[:, 1] == ancilla, 0]]
        circuit.append("DETECTOR", [*support, rec(place - 2 * count - len(data))])
    circuit.append("OBSERVABLE_INCLUDE", [rec(-1 - place) for place in range(len(data))], 0)
    return circuit
