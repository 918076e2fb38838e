"""What stored checkpoints of `learned` compute must not change. Never record it again: new weights get a new file."""

import numpy as np
import pytest
import stim
import torch
from problems import ROOT, needs_native

import qptorch
from qptorch.solvers.cache import CachedSolver

STORED = ROOT / "tests/stored/v4/learned"
# The checkpoint and the circuit. That of the recorded chip has more rounds than it was trained on.
CASES = [("chip.pt", "chip"), ("bursts.pt", "distance_3"), ("shared", "distance_3"), ("shared", "distance_5")]


def outputs_of(checkpoint, circuit, window, detections):
    """The priors are those of the last shot's last window, sorted, so that the order of the mechanisms is free."""
    sensor = {"checkpoint": checkpoint if checkpoint == "shared" else STORED / checkpoint}
    decoder = qptorch.Decoder(stim.Circuit.from_file(STORED / f"{circuit}.stim"), sensor=sensor, window=window)
    result, seen, solve = decoder.decode_detailed(detections), [], CachedSolver.solve
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(CachedSolver, "solve", lambda *inputs: seen.append(inputs[3]) or solve(*inputs))
        decoder.decode_batch(detections[-1:])
    outputs = {"relaxation": result.density, **result.noise, "priors": seen[-1][0].sort().values}
    return outputs | ({"confidence": result.confidence} if circuit == "chip" else {})


@needs_native
@pytest.mark.parametrize("window", [None, 10])
@pytest.mark.parametrize(("checkpoint", "circuit"), CASES)
def test_a_checkpoint_computes_what_it_did(checkpoint, circuit, window):
    with np.load(STORED / "outputs.npz") as file:
        detections, prefix = torch.from_numpy(file[circuit]), f"{checkpoint}:{circuit}:{window}:"
        pinned = {name.removeprefix(prefix): file[name] for name in file if name.startswith(prefix)}
    outputs = outputs_of(checkpoint, circuit, window, detections)
    assert outputs.keys() == pinned.keys()
    for name, values in outputs.items():
        floor = {"relaxation": 1e-9, "confidence": 0.05}.get(name, 1e-6)
        np.testing.assert_allclose(values, pinned[name], rtol=2e-3, atol=floor, err_msg=name)
