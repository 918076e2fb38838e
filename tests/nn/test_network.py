import subprocess
import sys
import zipfile

import pytest
import torch
from problems import ROOT, model_of, needs_native, struck

from qptorch import Decoder, InputError, nn
from qptorch.sensors.adaptive.network import ROUNDS

pytestmark = needs_native


def test_gradients_reach_the_network_under_autocast_and_after_inference_mode():
    model, _, detections, _ = struck("surface3", 5, 4, onset_us=0)
    network, likelihood = nn.BurstNetwork.load(), nn.DetectorLikelihood(model)
    estimator = nn.BurstEstimator(model, network)
    with torch.inference_mode():
        expected = likelihood(estimator(detections), detections)
    with torch.autocast("cpu", torch.float16):
        values = likelihood(estimator(detections), detections)
    values.sum().backward()
    assert torch.allclose(values, expected) and all(layer.grad[0].abs().sum() > 0 for layer in network.layers)


def test_a_dataset_gives_the_truth_of_every_kind():
    item = next(iter(nn.StrikeDataset(model_of("surface3", 6), shots=2, kinds=["Gate"], with_noise=True)))
    assert item.noise["gate"].max() > 0 == item.noise["readout"].max()


def test_the_training_script_lowers_the_held_out_loss(tmp_path):
    options = ["--chips", "1", "--batches", "2", "--rows", "3000", "--updates", "120", "--out"]
    lines = subprocess.check_output([sys.executable, ROOT / "scripts/train_network.py", *options, tmp_path / "n.pt"])
    losses = [float(line.split()[-1]) for line in lines.splitlines()]
    assert len(losses) == ROUNDS + 1 and losses[1] < 0.8 * losses[0]
    model, _, detections, _ = struck()
    trained, shipped = (
        Decoder(model, sensor={"checkpoint": x}).decode_detailed(detections).density
        for x in (str(tmp_path / "n.pt"), "version-2")
    )
    assert trained.max() > 1e-7 and not torch.allclose(trained, shipped, rtol=0.1, atol=0)


def test_a_damaged_checkpoint_is_named(tmp_path):
    nn.BurstNetwork().save(tmp_path / "n.pt")
    with zipfile.ZipFile(tmp_path / "n.pt") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for kept in range(0, 300, 7):
        with zipfile.ZipFile(tmp_path / "cut.pt", "w") as archive:
            for name, content in members.items():
                archive.writestr(name, content[:kept] if name.endswith(".pkl") else content)
        with pytest.raises(InputError, match=r"cut\.pt is not a checkpoint"):
            nn.BurstNetwork.load(tmp_path / "cut.pt")
