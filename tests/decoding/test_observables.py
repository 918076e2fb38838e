"""Each observable's own confidence."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import stim
import torch
from lattice_surgery import surgery
from problems import ROOT, needs_native

import qptorch
from qptorch.circuits.codes.noise import noise_levels, with_noise

pytestmark = needs_native


def noisy_surgery(distance, noise):
    return with_noise(surgery(distance, 1.25), noise_levels(noise, "uniform").for_any_circuit())


def test_the_surgery_of_the_docs_keeps_its_distance():
    assert len(noisy_surgery(5, 0.001).shortest_graphlike_error()) == 5
    assert str(surgery(5, 1.25)) == str(stim.Circuit.from_file(ROOT / "configs/chips/surgery.stim"))


def test_a_small_model_has_brute_forces_odds():
    rng = np.random.default_rng(0)
    effects, priors = rng.random((12, 7)) < 0.4, rng.uniform(0.02, 0.2, 12)
    names = [*(f"D{i}" for i in range(4)), "L0", "L1", "L2"]
    lines = [f"error({p}) {' '.join(itertools.compress(names, row))}" for p, row in zip(priors, effects, strict=True)]
    syndromes = np.array(list(itertools.product([False, True], repeat=4)))
    decoder = qptorch.Decoder(stim.DetectorErrorModel("\n".join(lines)))
    result = decoder.decode_detailed(syndromes, observable_confidence=True)
    errors = np.array(list(itertools.product([0, 1], repeat=12)))
    chances, flips = np.where(errors, priors, 1 - priors).prod(1), errors @ effects % 2
    for syndrome, predicted, ours in zip(
        syndromes, result.predictions.numpy(), result.observable_confidence, strict=True
    ):
        fits = (flips[:, :4] == syndrome).all(1)
        right = chances[fits] @ (flips[fits, 4:] == predicted) / chances[fits].sum()
        assert (ours.numpy() <= np.log(right / (1 - right)).clip(0) + 0.01).all()
    assert (result.observable_confidence > result.confidence[:, None] + 0.5).float().mean() > 0.3


@pytest.mark.parametrize(("code", "window"), [("surgery", None), ("surgery", 6), ("bicycle", None)])
def test_it_foretells_each_observables_failures_and_changes_no_answer(code, window):
    circuit = noisy_surgery(3, 0.004) if code == "surgery" else qptorch.bicycle_code(cycles=2, noise=0.012)
    detections, observables = qptorch.sample(circuit, shots=3000 if code == "surgery" else 200, seed=1)
    decoder = qptorch.Decoder(circuit, "static", window=window)
    plain, result = decoder.decode_detailed(detections), decoder.decode_detailed(detections, observable_confidence=True)
    assert plain.observable_confidence is None and torch.equal(plain.predictions, result.predictions)
    each, wrong = result.observable_confidence, (result.predictions != observables).as_subclass(torch.Tensor)
    assert (each >= result.confidence[:, None] - 1e-4).all() and wrong.sum() > 50
    assert 0.5 < wrong.sum() / each.neg().sigmoid().sum() < 1.5
    failed = wrong.any(1)  # within a failed shot, it tells which ones are wrong
    assert each[failed][wrong[failed]].mean() + 0.3 < each[failed][~wrong[failed]].mean()


def test_decode_reports_each_observable(cli):
    noisy_surgery(3, 0.004).to_file("c.stim")
    cli("sample --circuit c.stim --strike none --shots 50 --out run")
    files = "--circuit c.stim --in run/detections.b8 --obs_in run/observables.01 --out p.01"
    assert "failures of each observable: " in cli(f"decode {files} --observable_confidence_out each.txt")
    assert np.loadtxt(Path("each.txt")).shape == (50, 3)
