"""Priors that are far from the usual: likelier than not, certain, or mostly on mechanisms that join the sectors."""

import numpy as np
import pymatching
import pytest
import stim
import torch
from problems import all_errors, failures, needs_native, noisy_circuit, random_code

from qptorch import Decoder, FaultModel, Solver
from qptorch.base import native

BACKENDS = ["torch", *["native"][: len(native.instruction_sets())]]
SOLVERS = ["paper", "strong", "tiered", "deep"]


def y_biased(strength):
    circuit, biased = noisy_circuit(distance=5, rounds=2, p=0.0005).flattened(), stim.Circuit()
    data = next(each for each in circuit if each.name == "MX").targets_copy()
    for instruction in circuit:
        biased.append(instruction)
        if instruction.name == "RX":
            biased.append("Y_ERROR", data, 0.001)
        if instruction.name == "MR" and biased.num_measurements == len(instruction.targets_copy()):
            biased.append("Y_ERROR", data, strength)
    return biased


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_likely_error_is_decoded_as_the_absence_of_an_unlikely_one(solver, backend):
    matrix, _, syndromes = random_code(3, shots=12)
    rng, decoder = np.random.default_rng(0), Solver(matrix, solver=solver, backend=backend)
    priors, likely = rng.integers(0, 80, (12, 30)) / 256, rng.random((12, 30)) < 0.3  # 1 - p is exact, and may be 1
    expected = decoder.decode_detailed(syndromes, priors)
    found = decoder.decode_detailed(
        syndromes.numpy() ^ (likely @ matrix.T % 2 == 1), np.where(likely, 1 - priors, priors)
    )
    np.testing.assert_array_equal(found.corrections.numpy(), expected.corrections.numpy() ^ likely)
    np.testing.assert_allclose(
        found.llrs.sigmoid(), np.where(likely, (-expected.llrs).sigmoid(), expected.llrs.sigmoid()), atol=2e-3
    )


@pytest.mark.parametrize("window", ["all", 2])
@pytest.mark.parametrize("solver", SOLVERS)
@needs_native
def test_a_model_with_likely_errors_fails_no_more_than_pymatching(solver, window):
    circuit, rng, lines = noisy_circuit(rounds=4, p=0.003), np.random.default_rng(0), []
    for line in circuit.detector_error_model().flattened():
        if line.type == "error" and len(line.targets_copy()) <= 2 and rng.random() < 0.2:
            line = stim.DemInstruction(
                "error", [rng.choice([1, 1 - line.args_copy()[0]], p=[0.1, 0.9])], line.targets_copy()
            )
        lines.append(str(line))
    dem = stim.DetectorErrorModel("\n".join(lines))
    detections, observables, errors = dem.compile_sampler(seed=1).sample(3000, return_errors=True)
    likely = np.array([[line.args_copy()[0] > 0.5 for line in dem if line.type == "error"]])
    upright, flips, _ = dem.compile_sampler().sample(3000, recorded_errors_to_replay=errors ^ likely)
    peer = (pymatching.Matching.from_stim_circuit(circuit).decode_batch(upright) != flips).sum()
    decoder = Decoder(FaultModel.from_stim_circuit(circuit, dem=dem), "static", solver=solver, window=window)
    assert failures(decoder, detections, observables) <= peer * (1.15 if window == "all" else 1.5)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("solver", ["tiered", "deep"])
def test_a_small_matrix_gets_its_cheapest_error(solver, backend):
    chain = Solver([[1, 1, 0], [0, 1, 1]], solver=solver, backend=backend)
    assert chain.decode_batch([[1, 0]], [0.01, 0.3, 0.3]).int().tolist() == [[0, 1, 1]]
    errors = all_errors(14)
    for seed in range(3 if backend == "torch" else 25):
        matrix, priors, syndromes = random_code(seed, 3 + seed % 8, 14, shots=10, density=0.15 + seed % 3 / 8)
        priors = 3 * priors ** (1 + seed % 2)
        corrections = Solver(matrix, solver=solver, backend=backend).decode_batch(syndromes, priors).numpy()
        fired = errors @ matrix.T % 2
        for found, syndrome, costs in zip(
            corrections, syndromes.numpy(), -priors.double().logit().numpy(), strict=True
        ):
            assert found @ costs == pytest.approx((errors @ costs)[(fired == syndrome).all(1)].min(), abs=1e-4)


@needs_native
def test_noise_that_joins_the_sectors_is_decoded_whole():
    circuit = y_biased(0.2)
    shots = circuit.compile_detector_sampler(seed=1).sample(1500, separate_observables=True)
    tiered, strong = (failures(Decoder(circuit, "static", solver=name), *shots) for name in ("tiered", "strong"))
    matching = (pymatching.Matching.from_stim_circuit(circuit).decode_batch(shots[0]) != shots[1]).sum()
    assert tiered <= strong + strong**0.5 < matching / 4


@needs_native
def test_each_shots_own_priors_choose_its_split():
    models = [FaultModel.from_detector_error_model(y_biased(p).detector_error_model()) for p in (0.2, 0.001)]
    solver, priors = Solver(models[0].check_matrix, solver="tiered"), torch.stack([each.priors() for each in models])
    syndromes = y_biased(0.2).compile_detector_sampler(seed=1).sample(40)
    apart = [solver.decode_batch(syndromes[half::2], priors[half]) for half in (0, 1)]
    together = solver.decode_batch(syndromes, priors.repeat(20, 1))
    assert solver._matrices.split.suits(priors.float()).tolist() == [False, True]
    assert torch.equal(together[::2], apart[0]) and torch.equal(together[1::2], apart[1])
