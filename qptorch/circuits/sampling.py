"""Shots under a field, sampled by Stim."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import stim
import torch
from torch import Tensor

from qptorch.circuits.fault_model import FaultModel, as_fault_model
from qptorch.errors import InputError, require_count
from qptorch.physics.field import Field

_PIECE_BITS = 1 << 25
_SECOND_STREAM = 0x9E3779B97F4A7C15


class Shots(NamedTuple):
    detections: Tensor  # bool [shots, detectors]
    observables: Tensor  # bool [shots, observables]


def sample(
    source: FaultModel | stim.Circuit, field: Field | None = None, *, shots: int, seed: int | None = None
) -> Shots:
    """Samples the background noise, plus what the field adds. A seed repeats on one machine and Stim version.

    >>> from qptorch import surface_code
    >>> sample(surface_code(3, cycles=5), shots=10, seed=1).detections.shape
    torch.Size([10, 40])
    """
    pieces = list(sample_pieces(as_fault_model(source), field, shots, seed))
    return Shots(*(torch.from_numpy(np.concatenate(part)) for part in zip(*pieces, strict=True)))


def sample_pieces(
    model: FaultModel, field: Field | None, shots: int, seed: int | None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    require_count("shots", shots, 0)
    if seed is not None and require_count("seed", seed, 0) >= 1 << 64:
        raise InputError(f"the seed must be below 2^64, not {seed}")
    circuit = extra = None
    if model._circuit is not None or field is not None:
        circuit = noisy_circuit(model, field).compile_detector_sampler(seed=seed)
    if model._extra_noise is not None:
        extra = model._extra_noise.compile_sampler(seed=None if seed is None else seed ^ _SECOND_STREAM)
    piece = max(1, _PIECE_BITS // max(model.num_detectors, 1) // 256) * 256
    for first in range(0, max(shots, 1), piece):
        count = min(piece, shots - first)
        detections = np.zeros((count, model.num_detectors), bool)
        observables = np.zeros((count, model.num_observables), bool)
        if circuit and count:
            detections, observables = circuit.sample(count, separate_observables=True)
        if extra and count:
            more_detections, more_observables, _ = extra.sample(count)
            detections ^= more_detections
            observables[:, : more_observables.shape[1]] ^= more_observables
        yield detections, observables


def noisy_circuit(model: FaultModel, field: Field | None) -> stim.Circuit:
    """The circuit with a Pauli channel on every qubit at the end of every layer."""
    log_density = model._log_density(field)
    circuit, schedule = model._circuit, model._schedule
    assert circuit is not None and schedule is not None
    if model._extra_noise is not None:
        circuit = circuit.without_noise()
    if not model._durations_us or (field is None and not model._transmon.baseline_rate):
        return circuit
    channels: dict[tuple[int, float], stim.Circuit] = {}
    layers = zip(schedule.layer_cycles.tolist(), schedule.layer_us.tolist(), strict=True)
    result = stim.Circuit()
    for instruction in circuit.flattened():
        if instruction.name == "TICK":
            cycle, dt_us = layer = next(layers)
            if layer not in channels:
                p_x, p_z = (p.tolist() for p in model._transmon.pauli_probabilities(log_density[cycle], dt_us))
                lines = map("PAULI_CHANNEL_1({0!r},{0!r},{1!r}) {2}".format, p_x, p_z, schedule.qubits)
                channels[layer] = stim.Circuit("\n".join(lines) if dt_us else "")
            result += channels[layer]
        result.append(instruction)
    return result
