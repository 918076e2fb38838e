"""Simulated chips to record."""

import numpy as np
import stim
from problems import noisy_circuit


def surface_chip(rounds, basis="x"):
    """One of its ancillas is read badly."""
    return stim.Circuit(
        str(noisy_circuit(f"surface_code:rotated_memory_{basis}", 3, rounds, 0.006)).replace(
            "MR 2", "X_ERROR(0.1) 2\nMR 2"
        )
    )


def flickering_chip(rounds, shots, seed):
    """A repetition code without positions. In each shot, two neighbouring data qubits are bad throughout.

    Returns the noiseless circuit, the records, the detections and the observables.
    """
    circuit, rng = noisy_circuit("repetition_code:memory", 5, rounds, 0.01), np.random.default_rng(seed)
    chips = (stim.Circuit(str(circuit).replace("CX 0", f"X_ERROR(0.3) {x} {x + 2}\nCX 0")) for x in (0, 2, 4, 6))
    records = rng.permutation(
        np.vstack([each.compile_sampler(seed=seed + i).sample(shots // 4) for i, each in enumerate(chips)])
    )
    converter = circuit.compile_m2d_converter()
    return circuit.without_noise(), records, *converter.convert(measurements=records, separate_observables=True)
