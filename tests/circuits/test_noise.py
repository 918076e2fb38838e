import numpy as np
import pytest
import stim
import torch
from problems import SHARED, burst, effects_of, model_of, needs_shared, noisy_circuit

import qptorch
from qptorch import FaultModel, Field, InputError
from qptorch.circuits.codes.noise import noise_levels, with_noise
from qptorch.circuits.shots.sampling import sample_mechanisms


@pytest.mark.parametrize("basis", "XZ")
def test_uniform_noise_is_that_of_stims_generated_circuits(basis):
    places = ["after_clifford_depolarization", "after_reset_flip_probability"]
    places += ["before_measure_flip_probability", "before_round_data_depolarization"]
    task = f"surface_code:rotated_memory_{basis.lower()}"
    theirs = stim.Circuit.generated(task, distance=5, rounds=4, **dict.fromkeys(places, 0.003))
    ours = qptorch.surface_code(5, cycles=4, basis=basis, noise=0.003)
    assert sorted(effects_of(ours.detector_error_model()).values()) == pytest.approx(
        sorted(effects_of(theirs.detector_error_model()).values())
    )


@needs_shared
def test_si1000_is_that_of_a_published_circuit():
    theirs = stim.Circuit.from_file(SHARED / "external/tesseract_table/surface7.stim")
    ours = with_noise(theirs.without_noise(), noise_levels(0.002, "SI1000"))
    assert effects_of(ours.detector_error_model()) == pytest.approx(effects_of(theirs.detector_error_model()))


def test_noise_that_is_no_probability_is_refused():
    with pytest.raises(InputError, match=r"from 0 to 0\.1 for si1000"):
        qptorch.bicycle_code(cycles=2, noise=0.3, noise_model="si1000")


def assert_same_distribution(ours, theirs):
    """Every mean, and the parities of all pairs and of random larger sets."""
    a, b = (torch.cat(list(map(torch.as_tensor, shots)), dim=1).float() for shots in (ours, theirs))
    sets = torch.from_numpy(np.random.default_rng(0).random((a.shape[1], 300)) < 4 / a.shape[1]).float()
    for x, y in [(a.T @ a, b.T @ b), ((a @ sets % 2).sum(0), (b @ sets % 2).sum(0))]:
        assert ((x - y).abs() / (x + y + 10).sqrt()).max() < 5


@pytest.mark.parametrize("noisy", [False, True])
def test_drawn_mechanisms_have_stims_distribution(noisy, device):
    model = FaultModel.from_stim_circuit(noisy_circuit(rounds=3)) if noisy else model_of("surface3", 4)
    field = burst(model, peak=1e-4, onset_us=1)
    ours = sample_mechanisms(model, field, 40_000, np.random.default_rng(1), torch.device(device))
    assert_same_distribution([bits.cpu() for bits in ours], qptorch.sample(model, field, shots=40_000, seed=1))


def test_likely_and_certain_mechanisms_are_drawn_at_their_rates():
    model = FaultModel.from_detector_error_model(stim.DetectorErrorModel("error(1) D0\nerror(.5) D1\nerror(.8) D2"))
    shots = sample_mechanisms(model, None, 20_000, np.random.default_rng(0))
    assert shots.detections.float().mean(0).tolist() == pytest.approx([1, 0.5, 0.8], abs=0.015)


@pytest.mark.parametrize("kind", ["readout", "dephasing", "gate", "leakage"])
def test_each_kind_of_noise_is_the_channel_that_the_docs_describe(kind):
    circuit = qptorch.surface_code(3, cycles=3, basis="X", noise=0.002)
    model, qubit, chance, by_hand = FaultModel.from_stim_circuit(circuit), 11, 0.2, stim.Circuit()
    for item in circuit.flattened():
        if kind == "readout" and item.name == "MR":
            by_hand.append("X_ERROR", qubit, chance)
        if kind == "dephasing" and item.name == "TICK":
            by_hand.append("Z_ERROR", qubit, (1 - (1 - 2 * chance) ** (1 / 7)) / 2)
        by_hand.append(item)
        for pair in item.target_groups() if item.name == "CX" and kind in ("gate", "leakage") else ():
            if qubit in (values := [target.value for target in pair]):
                by_hand.append("DEPOLARIZE1", [each for each in values if kind == "gate" or each != qubit], chance)
    strengths = np.zeros((3, 17))
    strengths[:, qubit] = chance
    field = Field(0 * strengths, t_us=model.t_us, xy_mm=model.xy_mm, noise={kind: strengths})
    theirs = by_hand.compile_detector_sampler(seed=1).sample(30_000, separate_observables=True)
    if kind == "readout":  # a wrong result of MR is a flip before it
        assert theirs[0].mean(0).max() > chance
    assert_same_distribution(qptorch.sample(model, field, shots=30_000, seed=2), theirs)
