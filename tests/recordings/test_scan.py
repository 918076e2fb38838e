import json

import numpy as np
import pytest
from problems import SHARED, burst, model_of, needs_shared, noisy_circuit

import qptorch
from qptorch.circuits.model.fault_model import faults_of
from qptorch.recordings import scan as recording
from qptorch.recordings.sites import Sites

CIRCUIT = noisy_circuit(distance=5, rounds=6, p=0.004)


def events(circuit, detections):
    return recording.scan_recording(Sites(circuit), np.array_split(detections, 7), 1.0, lambda *_: None).events


def drifting(shots, seed):
    """Noise that grows by half over the recording, with a slow wave on top."""
    rng, time = np.random.default_rng(seed), np.linspace(0, 1, shots)
    sampler = CIRCUIT.compile_detector_sampler(seed=seed)
    extra = rng.random(shots) < 0.1 + 0.4 * time + 0.1 * np.sin(5 * time)
    return sampler.sample(shots) ^ (sampler.sample(shots) & extra[:, None])


@pytest.mark.parametrize(("shots", "seed"), [(1, 0), (30, 1), (700, 2), (30000, 3)])
def test_drift_alone_raises_no_alarm(shots, seed):
    assert events(CIRCUIT, drifting(shots, seed)) == []


def test_weak_bursts_are_each_found_once_across_stretches(monkeypatch):
    monkeypatch.setattr(recording, "_STRETCH_SHOTS", 8000)
    detections, rng, sites = drifting(20000, 4), np.random.default_rng(0), Sites(CIRCUIT)
    near = np.exp(-((sites.xy[sites.of_detector] - [2, 8]) ** 2).sum(1) / 18)
    onsets = [3000, 6990, 15000]
    for onset in onsets:
        detections[onset : onset + 400] ^= (
            rng.random((400, len(near))) < 0.2 * near * np.exp(-np.arange(400) / 60)[:, None]
        )
    found = events(CIRCUIT, detections)
    assert [event.onset_shot for event in found] == pytest.approx(onsets, abs=4)
    assert all(np.hypot(event.x - 2, event.y - 8) < 2.5 for event in found)


def test_a_burst_within_one_shot():
    model = model_of("surface5", 60)
    detections = qptorch.sample(model, shots=400, seed=0).detections.numpy()
    detections[123] = qptorch.sample(model, burst(model, 5e-5, onset_us=30, decay_us=8), shots=1, seed=0).detections[0]
    (event,) = events(faults_of(model).circuit, detections)
    assert (event.onset_shot, event.duration_shots) == (123, 1) and abs(event.onset_cycle - 33) <= 3


@needs_shared
@pytest.mark.parametrize(("rounds", "onsets"), [(11, []), (21, [45933])])
def test_sycamore(cli, rounds, onsets):
    folder = SHARED / f"external/sycamore/surface_code_bX_d5_r{rounds}_center_5_5"
    files = "--circuit", folder / "circuit_ideal.stim", "--in", folder / "detection_events.b8"
    found = json.loads(cli("scan --in_format b8 --json --plot s.png", *files))
    assert [event["onset_shot"] for event in found] == pytest.approx(onsets, abs=3)
    assert all(np.hypot(event["x"] - 9, event["y"] - 6) < 1.5 for event in found)
