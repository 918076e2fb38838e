"""What stored checkpoints compute must not change. Never record it again: new weights get a new file."""

import functools

import numpy as np
import pytest
import torch
from problems import ROOT, needs_native

import qptorch
from qptorch import nn
from qptorch.sensors.alarms.alarmed_sensor import AlarmedSensor

STORED = ROOT / "tests/stored"
CHECKPOINTS = {
    "v1/checkpoint.pt": nn.BurstPrior,
    "v2/network.pt": nn.BurstNetwork,
    "shipped prior": nn.BurstPrior,
    "shipped network": nn.BurstNetwork,
}
# Rounding differs between instruction sets. The floors are a tenth of a quiet density, and far under any other noise.
TOLERANCE, DENSITY_FLOOR, CHANCE_FLOOR = 1e-3, 1e-9, 1e-6


@functools.cache
def memory(distance):
    return qptorch.FaultModel.from_stim_circuit(qptorch.surface_code(distance, cycles=8, noise=0.001))


def path_of(checkpoint, folder):
    if not checkpoint.startswith("shipped"):
        return STORED / checkpoint
    CHECKPOINTS[checkpoint].load().save(folder / "saved.pt")
    return folder / "saved.pt"


def from_estimator(model, kind, path, detections):
    estimator = nn.BurstEstimator(model, kind.load(path))
    with torch.no_grad():
        return estimator.strengths(detections) | {"relaxation": estimator(detections).exp()}


def from_decoder(model, _, path, detections):
    """The priors are those of the last shot, sorted, so that the order of the mechanisms is free."""
    decoder, priors, tracked = qptorch.Decoder(model, sensor={"checkpoint": str(path)}), [], AlarmedSensor.priors
    result = decoder.decode_detailed(detections)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(AlarmedSensor, "priors", lambda *inputs: priors.append(tracked(*inputs)) or priors[-1])
        decoder.decode_batch(detections[-1:])
    alarms = torch.tensor([burst.struck for burst in decoder.bursts(result)]).float()
    return {"relaxation": result.density, **result.noise, "alarms": alarms, "priors": priors[0][0].sort().values}


def test_every_stored_checkpoint_is_pinned():
    learned = {"v4/learned/chip.pt", "v4/learned/bursts.pt"}  # in tests/training
    assert {path.relative_to(STORED).as_posix() for path in STORED.rglob("*.pt")} <= {*CHECKPOINTS, *learned}


@pytest.mark.parametrize("outputs_of", [from_estimator, pytest.param(from_decoder, marks=needs_native)])
@pytest.mark.parametrize("distance", [3, 5])
@pytest.mark.parametrize("checkpoint", CHECKPOINTS)
def test_a_checkpoint_computes_what_it_did(checkpoint, distance, outputs_of, tmp_path):
    with np.load(STORED / f"v3/checkpoint_outputs/distance_{distance}.npz") as file:
        detections, prefix = torch.from_numpy(file["detections"]), f"{checkpoint}:{outputs_of.__name__}:"
        pinned = {name.removeprefix(prefix): file[name] for name in file if name.startswith(prefix)}
    outputs = outputs_of(memory(distance), CHECKPOINTS[checkpoint], path_of(checkpoint, tmp_path), detections)
    assert outputs.keys() == pinned.keys()
    for name, values in outputs.items():
        floor = DENSITY_FLOOR if name == "relaxation" else CHANCE_FLOOR
        np.testing.assert_allclose(values, pinned[name], rtol=TOLERANCE, atol=floor, err_msg=name)
