"""Shots under a field, sampled by Stim."""

import functools
import re
import weakref
from collections.abc import Callable, Iterator

import numpy as np
import stim
import torch

from qptorch.base import limits
from qptorch.base.errors import InputError, require_count
from qptorch.base.predictions import as_predictions
from qptorch.base.tensors import CPU
from qptorch.circuits.model.fault_model import FaultModel, as_fault_model, faults_of, folded_of
from qptorch.circuits.parsing.layers import with_ticks
from qptorch.circuits.parsing.schedule import after_each_layer
from qptorch.circuits.shots.drawing import MechanismSampler, Shots
from qptorch.physics.coherence import MIN_LOG_DENSITY, Transmon
from qptorch.physics.field import Field

_PIECE_BITS = 1 << 25
_CURE = "use fewer cycles"
_TICK = re.compile(r"^TICK", re.MULTILINE)
_SECOND_STREAM = 0x9E3779B97F4A7C15
_samplers: weakref.WeakKeyDictionary[FaultModel, MechanismSampler] = weakref.WeakKeyDictionary()


def sample(
    source: FaultModel | stim.Circuit, field: Field | None = None, *, shots: int, seed: int | None = None
) -> Shots:
    """Samples the background noise, plus what the field adds. A seed repeats on one machine and Stim version.

    Returns `detections`, bool [shots, detectors], and `observables`, bool [shots, observables].

    >>> from qptorch import surface_code
    >>> sample(surface_code(3, cycles=5), shots=10, seed=1).detections.shape
    torch.Size([10, 40])
    """
    model, done = as_fault_model(source), 0
    pieces = sample_pieces(model, field, shots, seed)
    try:
        results = [np.empty((shots, width), bool) for width in (model.num_detectors, model.num_observables)]
    except (MemoryError, ValueError):
        raise InputError(f"{shots:,} shots of {model.num_detectors:,} detectors do not fit in memory") from None
    for piece in pieces:
        for result, part in zip(results, piece, strict=True):
            result[done : done + len(part)] = part
        done += len(piece[0])
    return Shots(*(as_predictions(torch.from_numpy(result)) for result in results))


def sample_pieces(
    model: FaultModel, field: Field | None, shots: int, seed: int | None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    require_count("shots", shots, 0)
    draw, piece = compile_sampler(model, field, seed), max(1, _PIECE_BITS // max(model.num_detectors, 1) // 256) * 256
    return (draw(min(piece, shots - first)) for first in range(0, max(shots, 1), piece))


def compile_sampler(
    model: FaultModel, field: Field | None, seed: int | None
) -> Callable[[int], tuple[np.ndarray, np.ndarray]]:
    if seed is not None and require_count("seed", seed, 0) >= 1 << 64:
        raise InputError(f"the seed must be below 2^64, not {seed}")
    circuit, extra, _ = folded_of(model).origin
    limits.require_within("the number of detectors to sample", model.num_detectors, limits.SAMPLED_DETECTORS, _CURE)
    if extra is not None:
        limits.require_within("the number of errors to sample", extra.num_errors, limits.MECHANISMS, _CURE)
    circuit = (
        None if circuit is None and field is None else noisy_circuit(model, field).compile_detector_sampler(seed=seed)
    )
    extra = None if extra is None else extra.compile_sampler(seed=None if seed is None else seed ^ _SECOND_STREAM)
    other_noise = faults_of(model).other_noise(field) if field and field.noise else np.zeros(0)
    rng = np.random.default_rng(seed)

    def draw(shots: int) -> tuple[np.ndarray, np.ndarray]:
        detections = np.zeros((shots, model.num_detectors), bool)
        observables = np.zeros((shots, model.num_observables), bool)
        if circuit and shots:
            detections, observables = circuit.sample(shots, separate_observables=True)
        if extra and shots:
            more_detections, more_observables, _ = extra.sample(shots)
            detections ^= more_detections
            observables[:, : more_observables.shape[1]] ^= more_observables
        if other_noise.any():
            for whole, more in zip((detections, observables), sampler_of(model)(other_noise, shots, rng), strict=True):
                whole ^= more.numpy()
        return detections, observables

    return draw


def sample_mechanisms(
    model: FaultModel, field: Field | None, shots: int, rng: np.random.Generator, device: torch.device = CPU
) -> Shots:
    """The same distribution as `sample`, drawn from the fault model. Far faster for a few shots of each strike."""
    return sampler_of(model)(model.priors(field, parity=True).numpy(), shots, rng, device)


def sampler_of(model: FaultModel) -> MechanismSampler:
    if model not in _samplers:
        _samplers[model] = MechanismSampler(faults_of(model))
    return _samplers[model]


def error_model_of(model: FaultModel, field: Field | None, decompose: bool) -> stim.DetectorErrorModel:
    """For other decoders. Stim raises a ValueError where it cannot decompose."""
    circuit, error_model, _ = folded_of(model).origin
    options = {"decompose_errors": decompose, "approximate_disjoint_errors": True, "allow_gauge_detectors": True}
    own = noisy_circuit(model, field).detector_error_model(**options) if circuit else stim.DetectorErrorModel()
    return own.flattened() + (error_model or stim.DetectorErrorModel())


def noisy_circuit(model: FaultModel, field: Field | None) -> stim.Circuit:
    """The circuit with a Pauli channel on every qubit at the end of every layer, for the density alone."""
    folded = folded_of(model)
    circuit, error_model, transmon = folded.origin
    if field is not None:
        folded.short.timed_schedule()
    assert circuit is not None
    if not folded.short.durations_us or (field is None and not transmon.baseline_rate):
        return circuit if error_model is None else circuit.without_noise()
    if field is None and folded.periods and model.num_detectors > limits.WINDOW_DETECTORS:
        short = folded.short.timed_schedule()
        circuit = with_ticks(circuit) if short.has_derived_layers else circuit
        return after_each_layer(circuit, short.times, functools.partial(_baseline, transmon, short.qubits))[0]
    faults = faults_of(model)
    schedule, durations = faults.timed_schedule(), faults.durations_us
    circuit = schedule.circuit if error_model is None else schedule.circuit.without_noise()
    # Text is by far the fastest way into Stim. It rounds the circuit's own noise to six digits.
    paulis = transmon.pauli_probabilities(faults.log_density(field)[:, None], torch.from_numpy(np.c_[durations]))
    line = "PAULI_CHANNEL_1({0:.9g},{0:.9g},{1:.9g}) {2}\n".format
    channels = {
        (cycle, dt_us): "".join(map(line, p_x, p_z, schedule.qubits))
        for cycle, by_duration in enumerate(zip(*(p.tolist() for p in paulis), strict=True))
        for dt_us, p_x, p_z in zip(durations, *by_duration, strict=True)
    }
    layers = zip(schedule.layer_cycles.tolist(), schedule.layer_us.tolist(), strict=True)
    return stim.Circuit(_TICK.sub(lambda tick: channels.get(next(layers), "") + tick[0], str(circuit.flattened())))


def _baseline(transmon: Transmon, qubits: list[int], dt_us: float) -> stim.Circuit:
    p_x, p_z = map(float, transmon.pauli_probabilities(*torch.tensor([MIN_LOG_DENSITY, dt_us], dtype=torch.float64)))
    return stim.Circuit(f"PAULI_CHANNEL_1({p_x:.9g},{p_x:.9g},{p_z:.9g}) {' '.join(map(str, qubits))}" * (dt_us > 0))
