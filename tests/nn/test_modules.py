import itertools
import subprocess
import sys

import pytest
import torch
from problems import ROOT, model_of, struck

from qptorch import Decoder, InputError, nn


def test_modules_pass_gradcheck():
    model, _, detections, _ = struck("surface3", 2, 2, onset_us=0)
    logs = torch.linspace(-15, -12, 68, dtype=torch.float64).view(2, 2, 17).requires_grad_()
    priors, likelihood, dynamics = nn.MechanismPriors(model), nn.DetectorLikelihood(model), nn.Dynamics(model).double()
    flooding, layered = (nn.UnrolledBP(model, iterations=3, schedule=each) for each in ("flooding", "layered"))
    for function in (
        lambda z: nn.PauliChannel(model)(z, 0.7).log(),
        lambda z: likelihood(z, detections),
        lambda z: dynamics(z, 0.9),
        lambda z: flooding(priors(z), detections),
        lambda z: layered(priors(z), detections),
    ):
        assert torch.autograd.gradcheck(function, logs, fast_mode=True)


def test_loader_workers_and_a_resumed_dataset_give_the_same_items():
    def items(count, workers=0, **options):
        dataset = nn.StrikeDataset(model_of("surface3", 6), shots=3, **options)
        return list(itertools.islice(torch.utils.data.DataLoader(dataset, batch_size=None, num_workers=workers), count))

    plain = items(4)
    assert not torch.equal(plain[0].density, plain[1].density)
    for ours, theirs in zip([*items(4, 2), *items(1, start=3)], [*plain, plain[3]], strict=True):
        assert all(map(torch.equal, ours, theirs))


def test_training_lowers_the_unseen_loss_resumes_and_loads(tmp_path):
    def train(steps):
        options = f"--steps {steps} --codes surface3 --cycles 12 --out".split()
        lines = subprocess.check_output([sys.executable, ROOT / "scripts/train_sensor.py", *options, tmp_path / "p.pt"])
        return lines.decode().splitlines()

    first, second = train(12), train(14)
    assert float(first[-1].split()[-1]) < float(first[0].split()[-1]) and second[0] == first[-1]
    model, _, detections, _ = struck()
    decoded = Decoder(model, sensor={"checkpoint": str(tmp_path / "p.pt")}).decode_detailed(detections).density
    alarmed = decoded.amax((1, 2)) > 2e-8
    trained, shipped, untrained = (
        (nn.BurstEstimator(model, prior)(detections) - decoded.log())[alarmed].abs().mean()
        for prior in (nn.BurstPrior.load(tmp_path / "p.pt"), nn.BurstPrior.load(), nn.BurstPrior())
    )
    assert trained < 0.01 < min(shipped, untrained)


@pytest.mark.parametrize(
    ("content", "cause"),
    [({"prior": range(3)}, "never unpickled"), ({"format_version": 4}, "upgrade"), ({}, "weights")],
)
def test_bad_checkpoints_are_refused(tmp_path, content, cause):
    torch.save(content, tmp_path / "p.pt")
    with pytest.raises(InputError, match=cause):
        nn.BurstPrior.load(tmp_path / "p.pt")
