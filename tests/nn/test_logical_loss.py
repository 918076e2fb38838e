"""The loss against brute force, PyMatching and finite differences, and users' own networks through it."""

import copy
import os
import subprocess
import sys

import numpy as np
import pymatching
import pytest
import scipy.optimize
import stim
import torch
from mock_device import DEVICE, mock_device
from problems import all_errors, failures, needs_native, noisy_circuit

import qptorch
from qptorch import FaultModel, InputError, nn
from qptorch.base import native
from qptorch.solvers import trellis


def random_model(seed, observables, most_detectors):
    rng, lines = np.random.default_rng(seed), []
    for _ in range(14):
        detectors = rng.choice(7, rng.integers(1, most_detectors + 1), replace=False)
        flips = np.flatnonzero(rng.random(observables) < 0.3)
        lines.append("error(0.1) " + " ".join([*(f"D{i}" for i in detectors), *(f"L{i}" for i in flips)]))
    dem = stim.DetectorErrorModel("\n".join([*lines, f"error(0.1) L{observables - 1}"]))
    return FaultModel.from_detector_error_model(dem)


def shots_of(model, count, seed, highest=0.3):
    rng = np.random.default_rng(seed)
    priors = rng.uniform(0.01, highest, (count, model.num_mechanisms))
    errors = rng.random(priors.shape) < priors
    return torch.from_numpy(priors), *(errors @ matrix.T % 2 == 1 for matrix in matrices(model))


def matrices(model):
    return [each.to_dense().numpy().astype(int) for each in (model.check_matrix, model.observable_matrix)]


def brute_force_gaps(model, priors, detections, observables):
    errors, gaps = all_errors(model.num_mechanisms), []
    syndromes, flips = (errors @ matrix.T % 2 for matrix in matrices(model))
    for weights, fired, true in zip(-priors.logit().numpy(), detections, observables, strict=True):
        fits = (syndromes == fired).all(1)
        totals, is_true = errors[fits] @ weights, (flips[fits] == true).all(1)
        gaps.append(totals[~is_true].min() - totals[is_true].min())
    return np.array(gaps)


@pytest.mark.parametrize("observables", [1, 3])
@pytest.mark.parametrize("most_detectors", [2, 4], ids=["graph", "hypergraph"])
@pytest.mark.parametrize("highest", [0.3, 0.9])
def test_small_models_give_the_gaps_of_brute_force(observables, most_detectors, highest):
    for seed in range(3):
        model = random_model(seed, observables, most_detectors)
        shots = shots_of(model, 30, seed, highest)
        expected = brute_force_gaps(model, *shots)
        assert (expected < 0).any() and nn.LogicalLoss(model).gaps(*shots).numpy() == pytest.approx(expected, abs=0.05)
        assert nn.LogicalLoss(model, scale=2)(*shots).numpy() == pytest.approx(np.logaddexp(0, -2 * expected), abs=0.1)


@needs_native
@pytest.mark.parametrize("observables", [1, 3])
def test_the_search_in_a_hypergraph_nearly_always_finds_them_too(observables, monkeypatch):
    monkeypatch.setattr(trellis, "MOST_CHECKS", 0)
    close = []
    for seed in range(5):
        shots = shots_of(model := random_model(seed, observables, 4), 30, seed)
        close += list(np.isclose(nn.LogicalLoss(model).gaps(*shots), brute_force_gaps(model, *shots), atol=0.05))
    assert np.mean(close) > 0.9


@needs_native
def test_one_graph_gives_pymatchings_complementary_gaps():
    circuit = noisy_circuit("repetition_code:memory", 5, 8, 0.05)
    model = FaultModel.from_stim_circuit(circuit)
    priors, detections, observables = shots_of(model, 20, 0, 0.1)
    gaps = nn.LogicalLoss(model).gaps(priors, detections, observables)
    for own, fired, true, gap in zip(priors, detections, observables, gaps, strict=True):
        matching = pymatching.Matching(np.vstack(matrices(model)), -own.logit().numpy())
        right, wrong = (matching.decode(np.append(fired, true ^ x), return_weight=True)[1] for x in (False, True))
        assert float(gap) == pytest.approx(wrong - right, abs=0.1)


CIRCUITS = {
    "surface": noisy_circuit(p=0.02),
    "colour": noisy_circuit("color_code:memory_xyz", 5, 3, 0.005),
    "bicycle": qptorch.bicycle_code("72,12,6", cycles=2, noise=0.008),
}


@needs_native
@pytest.mark.parametrize("name", CIRCUITS)
def test_the_loss_is_below_ln_2_just_where_the_solver_is_right_and_has_its_own_gradient(name):
    model = FaultModel.from_stim_circuit(CIRCUITS[name])
    detections, observables = qptorch.sample(model, shots=60, seed=1)
    noise = torch.randn(2, 60, model.num_mechanisms, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    priors, loss = (model.priors().clamp(min=1e-6) * (0.3 * noise[0]).exp()).requires_grad_(), nn.LogicalLoss(model)
    losses = loss(priors, detections, observables)
    decoder = qptorch.Decoder(model, "static", solver="min-weight")
    right = (decoder.decode_batch(detections, mechanism_probabilities=priors) == observables).all(1)
    # A search can miss the true class, which forcing then finds to be lighter.
    assert 0 < (~right).sum() < 30 and (losses[right] <= np.log(2) + 1e-3).all()
    assert (losses[~right] > np.log(2)).float().mean() >= (1 if name == "surface" else 0.5)

    (gradient,) = torch.autograd.grad(losses.sum(), priors)
    change = 1e-9 * noise[1] * priors.detach()
    moved = (loss(priors + change, detections, observables) - losses).detach()
    assert torch.isclose(moved, (gradient * change).sum(1), rtol=1e-2, atol=1e-14).float().mean() > 0.9


def test_gaps_in_a_circuit_are_near_those_of_an_integer_programme():
    model = FaultModel.from_stim_circuit(noisy_circuit(rounds=3, p=0.02))
    detections, observables = (each.numpy() for each in qptorch.sample(model, shots=4, seed=2))
    rows, weights = np.vstack(matrices(model)), -model.priors().clamp(min=1e-30).logit().numpy()

    def lightest(bits):
        counts = np.hstack([rows, -2 * np.eye(len(rows))]), bits, bits
        costs, most = np.append(weights, 0 * bits), np.append(np.ones(len(weights)), 3 + 0 * bits)
        return scipy.optimize.milp(costs, constraints=counts, integrality=1, bounds=(0, most)).fun

    expected = [
        lightest(np.append(fired, ~true).astype(int)) - lightest(np.append(fired, true).astype(int))
        for fired, true in zip(detections, observables, strict=True)
    ]
    assert nn.LogicalLoss(model).gaps(model.priors(), detections, observables) == pytest.approx(expected, abs=1)


@needs_native
def test_training_finds_the_bad_qubit_that_the_model_hides():
    assumed = noisy_circuit("repetition_code:memory", 5, 6, 0.02)
    bad = "X_ERROR(0.3) 2 4\nCX 0"
    chip = stim.Circuit(str(assumed).replace("CX 0", bad))
    model, (detections, observables) = FaultModel.from_stim_circuit(assumed), qptorch.sample(chip, shots=6000, seed=0)
    logits, scale = model.priors().logit(1e-9).float().requires_grad_(), torch.nn.Parameter(torch.tensor(1.0))
    loss = nn.LogicalLoss(model, scale=scale)
    adam = torch.optim.Adam([logits, *loss.parameters()], 0.1)
    for batch in torch.arange(4000).split(100):
        adam.zero_grad()
        with torch.autocast("cpu"):
            loss(logits.sigmoid(), detections[batch], observables[batch, 0]).mean().backward()
        adam.step()
    trained = qptorch.Decoder(model, sensor=lambda x: logits.sigmoid().expand(len(x), -1), solver="min-weight")
    unseen = detections[4000:], observables[4000:]
    assert failures(trained, *unseen) < 0.7 * failures(qptorch.Decoder(model, "static"), *unseen) and scale != 1
    assert torch.equal(copy.deepcopy(loss)(logits.sigmoid(), *unseen), loss(logits.sigmoid(), *unseen))


def gaps_and_gradient(model, priors, *shots):
    gaps = nn.LogicalLoss(model).gaps(priors := priors.clone().requires_grad_(), *shots)
    return gaps.detach().cpu(), torch.autograd.grad(gaps.sum(), priors)[0].cpu()


@needs_native
def test_a_device_and_a_missing_compiler_give_the_same_gaps(monkeypatch):
    model = FaultModel.from_stim_circuit(noisy_circuit("repetition_code:memory", 5, 6, 0.05))
    shots = qptorch.sample(model, shots=24, seed=1)
    priors = model.priors().float() * (0.5 + torch.rand(24, model.num_mechanisms, generator=torch.manual_seed(0)))
    gaps, gradient = gaps_and_gradient(model, priors, *shots)
    with mock_device():
        theirs = gaps_and_gradient(model, *(each.to(DEVICE) for each in (priors, *shots)))
    assert torch.equal(gaps, theirs[0]) and torch.equal(gradient, theirs[1]) and gradient.any()
    monkeypatch.setattr(native, "kernels", lambda: None)
    assert (gaps_and_gradient(model, priors, *shots)[0] - gaps).abs().median() < 0.05


def test_bad_input_names_its_cause():
    model = random_model(0, 1, 2)
    (priors, detections, observables), loss = shots_of(model, 5, 0), nn.LogicalLoss(model)
    broken = priors.clone()
    broken[3, 2] = torch.nan
    for arguments, cause in [
        ((priors[:, 1:], detections, observables), "priors must have shape"),
        ((broken, detections, observables), "shot 3 has nan"),
        ((priors, detections, observables[:4]), "5 shots, but observables of 4"),
        ((priors, detections, np.hstack([observables] * 2)), "observables must have shape"),
    ]:
        with pytest.raises(InputError, match=cause):
            loss(*arguments)
    with pytest.raises(InputError, match="only the solver `min-weight`"):
        nn.LogicalLoss(model, solver="tiered")
    with pytest.raises(InputError, match="no observable"):
        nn.LogicalLoss(stim.DetectorErrorModel("error(0.1) D0"))
    with pytest.raises(InputError, match="observables of shot 0"):
        nn.LogicalLoss(stim.DetectorErrorModel("error(0.1) D0 L0"))(torch.tensor([0.1]), [[1]], [[0]])
    assert loss(priors[:0], detections[:0], observables[:0]).shape == (0,)
    assert loss(priors.round(), detections, observables).isfinite().all()


RANK = """
import itertools, sys, torch, qptorch
from qptorch import nn
rank = int(sys.argv[1])
torch.distributed.init_process_group("gloo", "file://" + sys.argv[2], rank=rank, world_size=2)
model = qptorch.FaultModel.from_stim_circuit(qptorch.surface_code(3, cycles=3))
network = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(model.num_detectors, model.num_mechanisms))
loss, adam, seen = nn.LogicalLoss(model), torch.optim.Adam(network.parameters()), []
first = network.module.weight.detach().clone()
for density, detections, observables in itertools.islice(nn.StrikeDataset(model, shots=16), 3):
    adam.zero_grad()
    loss((network(detections.float()) - 4).sigmoid(), detections, observables).mean().backward()
    adam.step()
    seen.append(density)
torch.save([first, network.module.weight, torch.stack(seen)], f"{sys.argv[2]}{rank}")
torch.distributed.destroy_process_group()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface")
def test_ranks_get_their_own_items_and_keep_one_network(tmp_path):
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    ranks = [subprocess.Popen([sys.executable, "-c", RANK, x, tmp_path / "store"], env=environment) for x in "01"]
    assert [each.wait(120) for each in ranks] == [0, 0]
    (first, ours, even), (_, theirs, odd) = (torch.load(tmp_path / f"store{rank}") for rank in "01")
    assert torch.equal(ours, theirs) and not torch.equal(ours, first)
    model = FaultModel.from_stim_circuit(qptorch.surface_code(3, cycles=3))
    items = [item.density for item, _ in zip(nn.StrikeDataset(model, shots=16), range(6), strict=False)]
    assert torch.equal(even, torch.stack(items[::2])) and torch.equal(odd, torch.stack(items[1::2]))
