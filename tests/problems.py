"""The few problems that the tests share."""

import functools
import itertools
from pathlib import Path

import numpy as np
import pytest
import stim
import torch

import qptorch
from qptorch.base import native
from qptorch.circuits.codes.named import named_code
from qptorch.solvers.settings import TieredSettings
from qptorch.solvers.tiered import TieredSolver

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the reference data are not beside the checkout")
needs_native = pytest.mark.skipif(not native.instruction_sets(), reason="the native kernels are not built")


@functools.cache
def model_of(code, cycles):
    return qptorch.FaultModel.from_stim_circuit(named_code(code, cycles))


def burst(model, peak=2e-5, onset_us=2.0, xy_mm=(1.0, -1.0), width_mm=2.5, decay_us=15.0):
    age = model.t_us[:, None] - onset_us
    shape = np.exp(-((model.xy_mm - xy_mm) ** 2).sum(1) / (2 * width_mm**2))
    density = 1e-8 + peak * shape * (age >= 0) * np.exp(-age.clip(min=0) / decay_us)
    return qptorch.Field(density, t_us=model.t_us, xy_mm=model.xy_mm)


@functools.cache
def struck(code="surface3", cycles=12, shots=40, **shape):
    model = model_of(code, cycles)
    field = burst(model, **shape)
    return model, field, *qptorch.sample(model, field, shots=shots, seed=5)


def decoder_of(model, name, field, **options):
    options = {**options, "sensor": {"checkpoint": "shared"}} if name == "learned" else options
    return qptorch.Decoder(model, name, field=field if name == "genie" else None, **options)


def failures(decoder, detections, observables):
    return int((decoder.decode_batch(detections) != observables).any(1).sum())


def parity(matrix, bits):
    return (matrix @ bits.cpu().T.float()).T % 2 == 1


def noisy_circuit(task="surface_code:rotated_memory_x", distance=3, rounds=5, p=0.01):
    kinds = "after_clifford_depolarization", "before_measure_flip_probability", "after_reset_flip_probability"
    return stim.Circuit.generated(task, distance=distance, rounds=rounds, **dict.fromkeys(kinds, p))


def random_code(seed, checks=12, variables=30, shots=21, density=0.18):
    """A check matrix, priors for each shot, and syndromes that some error explains."""
    rng = np.random.default_rng(seed)
    matrix = (rng.random((checks, variables)) < density).astype(np.uint8)
    priors = rng.uniform(0.01, 0.3, (shots, variables)).astype(np.float32)
    syndromes = (rng.random(priors.shape) < priors) @ matrix.T.astype(int) % 2 == 1
    return matrix, torch.from_numpy(priors), torch.from_numpy(syndromes)


def all_errors(variables):
    return np.array(list(itertools.product([0, 1], repeat=variables)))


def effects_of(dem):
    """Each effect's probability, merged by hand from Stim's lines."""
    merged = {}
    for line in dem.flattened():
        if line.type == "error":
            flipped = set()
            for target in line.targets_copy():
                flipped ^= set() if target.is_separator() else {str(target)}
            p, q = line.args_copy()[0], merged.get(frozenset(flipped), 0)
            merged[frozenset(flipped)] = p + q - 2 * p * q
    return merged


def taking_turns(ancillas, rounds, resets=True, p=0.02):
    """A repetition code whose four checks go round so many ancillas."""
    lines, results = [f"QUBIT_COORDS({qubit}, 0) {qubit}" for qubit in range(5 + ancillas)], []

    def parity(*checks):
        records = [{x} if resets else {x, x - ancillas} for x in checks if x >= 0]
        return " ".join(f"rec[{x - len(results)}]" for x in sorted(functools.reduce(set.__xor__, records)) if x >= 0)

    for turn in range(4 * rounds):
        ancilla, data = 5 + turn % ancillas, turn % 4
        lines += [f"DEPOLARIZE1({p}) 0 1 2 3 4"] * (data == 0)
        lines += [f"CX {data} {ancilla}\nTICK\nCX {data + 1} {ancilla}\nTICK\nX_ERROR({p}) {ancilla}"]
        results.append(turn)
        lines += [f"{'MR' if resets else 'M'} {ancilla}\nTICK\nDETECTOR {parity(turn, turn - 4)}"] + ["#"] * (data == 3)
    results += range(5)
    lines += ["M 0 1 2 3 4", *(f"DETECTOR rec[{i - 5}] rec[{i - 4}] {parity(4 * rounds - 4 + i)}" for i in range(4))]
    parts = "\n".join([*lines, "OBSERVABLE_INCLUDE(0) rec[-1]"]).split("#")
    if rounds > 2 and len(set(parts[2:-1])) == 1:
        parts[2:-1] = [f"\nREPEAT {rounds - 2} {{{parts[2]}}}"]
    return stim.Circuit("".join(parts))


def with_gauges(memory):
    """Stim's distance-3 memory, with a detector for every result of its first round. Half of those are random."""
    head, rest = str(memory).split("REPEAT")
    head = "\n".join(line for line in head.splitlines() if "DETECTOR" not in line)
    order = (7, 8, 6, 5, 4, 3, 2, 1)
    return stim.Circuit(head + "".join(f"\nDETECTOR rec[-{i}]" for i in order) + "\nREPEAT" + rest)


def unfused(**changes):
    """The tiered solver on the route that it takes beside a device: no packed shots, and no fast-forward."""
    return TieredSolver(TieredSettings(**changes), fuses=False)
