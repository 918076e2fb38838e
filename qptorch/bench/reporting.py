"""Simulated chips that report more than their records: soft readout, and erasures. Stim runs them."""

from typing import NamedTuple

import numpy as np
import scipy.special
import stim

from qptorch.circuits.parsing.schedule import GateTimes, Schedule


class SoftShots(NamedTuple):
    records: np.ndarray  # bool [shots, measurements]: the hard decisions
    errors: np.ndarray  # the chance that each is wrong


def with_flips(circuit: stim.Circuit, flip: float) -> stim.Circuit:
    """Every measurement gets this flip probability."""
    flipped = stim.Circuit()
    for item in circuit.flattened():
        is_reading = item.name in ("M", "MX", "MR", "MRX")
        flipped.append(stim.CircuitInstruction(item.name, item.targets_copy(), [flip]) if is_reading else item)
    return flipped


def gaussian_readout(circuit: stim.Circuit, hard_error: float, shots: int, seed: int) -> SoftShots:
    """Each result is a signal of plus or minus one, with as much Gaussian noise as makes that share of signs wrong."""
    records, spread = circuit.compile_sampler(seed=seed).sample(shots), -1 / scipy.special.ndtri(hard_error)
    signals = 1 + spread * np.random.default_rng(seed).standard_normal(records.shape, np.float32)
    return SoftShots(records ^ (signals < 0), scipy.special.expit(-2 * np.abs(signals) / spread**2).astype(np.float32))


def erased_shots(circuit: stim.Circuit, erased: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Detections and observables. `erased` is bool [shots, cycles, Stim's qubits].

    Such a qubit is scrambled before each of that cycle's gates, and so is each of its partners after theirs.
    """
    flat, (shots, _, qubits) = circuit.flattened(), erased.shape
    schedule, layer = Schedule(flat, GateTimes()), 0
    cycles, rng = [*schedule.layer_cycles.tolist(), schedule.cycles - 1], np.random.default_rng(seed)
    simulator = stim.FlipSimulator(batch_size=shots, num_qubits=qubits, seed=seed)

    def scramble(victims: list[int], causes: list[int]) -> None:
        for pauli in "XZ":
            mask = np.zeros((qubits, shots), bool)
            mask[victims] = erased[:, cycles[layer], causes].T & (rng.random((len(victims), shots)) < 0.5)
            simulator.broadcast_pauli_errors(pauli=pauli, mask=mask)

    for item, step in zip(flat, schedule.steps, strict=True):
        if own := sorted(step.qubits):
            scramble(own, own)
        simulator.do(item)
        if step.pairs:
            firsts, seconds = map(list, zip(*step.pairs, strict=True))
            scramble(firsts + seconds, seconds + firsts)
        layer += step.name == "TICK"
    return simulator.get_detector_flips().T.copy(), simulator.get_observable_flips().T.copy()


def with_heralds(plain: stim.Circuit, chance: float) -> tuple[stim.Circuit, list[int], list[int]]:
    """A flat X memory whose data qubits may be erased before each round; the heralds' detectors; and those qubits."""
    data = [x.value for x in next(item for item in plain if item.name == "MX").targets_copy()]
    starts = [i for i, item in enumerate(plain) if item.name == "H"][::2]
    heralded, heralds, pads = stim.Circuit(), list[int](), 0
    for place, item in enumerate(plain):
        if place in starts:
            heralded.append("HERALDED_ERASE", data, chance)
            heralds += range(heralded.num_detectors, heralded.num_detectors + len(data))
            heralded += stim.Circuit("\n".join(f"DETECTOR rec[{i - len(data)}]" for i in range(len(data))))
            pads = heralded.num_measurements
        reads = [x.value for x in item.targets_copy() if x.is_measurement_record_target]
        reads = [stim.target_rec(i - len(data) * (heralded.num_measurements + i < pads)) for i in reads]
        heralded.append(item.name, reads or item.targets_copy(), item.gate_args_copy())
    return heralded, heralds, data
