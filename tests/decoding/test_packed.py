"""The native route for quiet shots must give what the general one gives."""

import numpy as np
import pytest
import torch
from problems import model_of, needs_native, noisy_circuit, struck, unfused

import qptorch
from qptorch import Decoder
from qptorch.base import bits
from qptorch.decoding.result import tensors_of
from qptorch.sensors.alarms.alarm import Alarm
from qptorch.solvers.kernels.cpp_sectors import NativeBatch

pytestmark = needs_native


@pytest.mark.parametrize("name", ["static", "adaptive"])
def test_packed_quiet_shots_are_never_unpacked_and_never_reach_the_python_tiers(name, monkeypatch):
    circuit = noisy_circuit(distance=5, p=0.002)
    packed = circuit.compile_detector_sampler(seed=1).sample(3000, bit_packed=True)
    decoder = Decoder(circuit, name, sensor={"false_alarm_rate": 1e-9} if name == "adaptive" else None)
    expected = decoder.decode_batch(np.unpackbits(packed, axis=1, bitorder="little"))
    monkeypatch.delattr(bits, "_unpacked")
    monkeypatch.delattr(NativeBatch, "start")
    assert torch.equal(decoder.decode_batch(packed, bit_packed_shots=True), expected) and expected.any()


@pytest.mark.parametrize("task", ["surface_code:rotated_memory_z", "repetition_code:memory", "color_code:memory_xyz"])
def test_flips_and_confidence_are_the_same_with_corrections_packed_and_for_priors_of_each_shots_own(task):
    circuit = noisy_circuit(task, distance=5, rounds=4, p=0.004)
    detections, decoder = circuit.compile_detector_sampler(seed=1).sample(2000), Decoder(circuit, "static")
    plain, full = (decoder.decode_detailed(detections, corrections=wanted) for wanted in (False, True))
    assert torch.equal(plain.predictions, full.predictions) and torch.equal(plain.confidence, full.confidence)
    packed = np.packbits(np.pad(detections, [(0, 0), (0, -detections.shape[1] % 8)], constant_values=1), 1, "little")
    assert torch.equal(decoder.decode_batch(packed[::-1], bit_packed_shots=True), plain.predictions.flip(0))
    assert torch.equal(
        Decoder(circuit, "static", solver=unfused()).decode_detailed(detections).corrections, full.corrections
    )


def test_struck_shots_among_quiet_ones_get_their_own_results():
    model, _, detections, _ = struck("surface3", 12, 40)
    mixed = torch.cat([detections, qptorch.sample(model, shots=90, seed=0).detections])[
        torch.randperm(130, generator=torch.Generator().manual_seed(0))
    ]
    fast, plain = Decoder(model), Decoder(model, solver=unfused())
    for ours, theirs in zip(*(tensors_of(each.decode_detailed(mixed)) for each in (fast, plain)), strict=True):
        assert torch.equal(ours[1], theirs[1]), ours[0]


def test_the_native_alarm_is_the_torch_one():
    model = model_of("surface5", 40)
    faint = [struck("surface5", 40, 150, peak=peak, width_mm=width)[2] for peak, width in ((4e-6, 3), (2e-5, 1))]
    sensor, detections = Decoder(model)._pipeline.sensor, torch.cat(faint)
    alarm = sensor.alarm_of(sensor.history_span(40))
    assert torch.equal(raised := alarm(detections), Alarm.__call__(alarm, detections))
    assert 0.1 < raised.float().mean() < 0.9
