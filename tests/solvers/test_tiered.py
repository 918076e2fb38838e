import functools
import tomllib

import fit_confidence
import numpy as np
import pytest
import scipy.special
import stim
import torch
from problems import failures, model_of, needs_native, noisy_circuit, parity, struck

import qptorch
from qptorch import Decoder, FaultModel
from qptorch.base import limits, native
from qptorch.circuits.model.fault_model import faults_of
from qptorch.circuits.windowing.windows import Windows
from qptorch.decoding.engine import matrices_of
from qptorch.decoding.recipe import make_recipe
from qptorch.solvers.kernels.cpp_sectors import NativeTiers
from qptorch.solvers.kernels.selection import sector_kernel
from qptorch.solvers.matrices import Matrices
from qptorch.solvers.settings import SOLVERS

CONVERGED_WRONG = """
    error(0.0001) D1 D2 D3 D5
    error(0.0001) D0 D1 D4 L0
    error(0.002) D1 D2 D3 L0
    error(0.002) D5 D6
    error(0.002) D6
"""
CIRCUITS = {
    "rotated": lambda: noisy_circuit(rounds=3, p=0.003),
    "unrotated": lambda: noisy_circuit("surface_code:unrotated_memory_z", rounds=2, p=0.003),
    "repetition": lambda: noisy_circuit("repetition_code:memory", rounds=3, p=0.01),
    "colour, not CSS": lambda: noisy_circuit("color_code:memory_xyz", rounds=3, p=0.002),
    "bicycle": lambda: qptorch.bicycle_code(cycles=2, noise=0.001),
}


def split_of(model):
    effects = faults_of(model).effects
    return Matrices(effects[: model.num_detectors], effects[model.num_detectors :]).split


@pytest.mark.parametrize(("code", "graphlike"), [("surface3", True), ("surface5", True), ("bb72", False)])
def test_a_css_circuit_splits_into_sectors_whose_columns_sum_to_its_mechanisms(code, graphlike):
    split = split_of(model_of(code, 4))
    assert len(split.sectors) == 2 and split.is_graphlike == graphlike and not split.sectors[1].keys.any()
    for sector, columns in zip(split.sectors, split.columns.T, strict=True):
        own = sector.graph.matrix.toarray()[:, columns] * (columns >= 0)
        np.testing.assert_array_equal(own, split.graph.matrix[sector.rows].toarray())


@pytest.mark.parametrize(("code", "iterations"), [("surface3", 1), ("surface3", 4), ("bb72", 3)])
def test_the_first_tiers_bp_is_the_same_in_torch_and_on_every_instruction_set(code, iterations):
    model, field, detections, _ = struck(code, 4, 19)
    split, priors = split_of(model), model.priors(field).float() * torch.linspace(0.5, 1, 19)[:, None]
    reference = sector_kernel(split, "torch")(detections, priors, iterations)
    for name in native.instruction_sets():
        for ours, theirs in zip(
            NativeTiers(split, native.load(name))(detections, priors, iterations), reference, strict=True
        ):
            for values, expected in zip(ours, theirs, strict=True):
                assert torch.quantile((values.sigmoid() - expected.sigmoid()).abs(), 0.999) < 0.02


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_many_iterations_do_not_swing_saturated_beliefs(backend):
    model, field, detections, _ = struck("bb72", 6, 8, peak=3e-6)
    options = {"field": field, "backend": backend}
    few, many = (
        Decoder(model, "genie", solver={"base": "tiered", "iterations": n, "doubt": 0}, **options) for n in (3, 12)
    )
    assert many.decode_detailed(detections).corrections.sum() < 1.1 * few.decode_detailed(detections).corrections.sum()


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("solver", ["tiered", "deep"])
def test_convergence_is_not_taken_for_proof(solver, backend):
    decoder = Decoder(stim.DetectorErrorModel(CONVERGED_WRONG), solver=solver, backend=backend)
    assert decoder.decode([0, 1, 1, 1, 0, 1, 0]).tolist() == [False]


@needs_native
@pytest.mark.parametrize("name", CIRCUITS)
def test_a_lone_fault_is_misread_only_for_a_likelier_explanation(name):
    model = FaultModel.from_detector_error_model(CIRCUITS[name]().detector_error_model())
    detections, observables = (matrix.to_dense().T.bool() for matrix in (model.check_matrix, model.observable_matrix))
    result, costs = Decoder(model).decode_detailed(detections), -model.priors().logit()
    misread = (result.predictions != observables).any(1)
    assert torch.equal(parity(model.check_matrix, result.corrections), detections)
    assert ((result.corrections.double() @ costs)[misread] <= costs[misread] + 1e-4).all()


@needs_native
@pytest.mark.parametrize("window", ["all", 2])
@pytest.mark.parametrize("name", CIRCUITS)
def test_corrections_explain_every_detector_and_predict_as_decode_batch_does(name, window):
    circuit = CIRCUITS[name]()
    sampler = circuit.compile_detector_sampler(seed=1)
    detections = torch.from_numpy(sampler.sample(100) ^ sampler.sample(100) ^ sampler.sample(100))
    decoder = Decoder(circuit, "static", window=window)
    result = decoder.decode_detailed(detections)
    assert torch.equal(parity(decoder.model.check_matrix, result.corrections), detections)
    assert torch.equal(result.predictions, decoder.decode_batch(detections)) and result.confidence.isfinite().all()


@needs_native
def test_a_model_that_does_not_split_is_decoded_as_well_as_strong_does():
    circuit = noisy_circuit("color_code:memory_xyz", distance=5, rounds=3, p=0.007)
    shots = qptorch.sample(circuit, shots=1500, seed=1)
    model = FaultModel.from_detector_error_model(circuit.detector_error_model())
    ours, strong = (failures(Decoder(model, solver=name), *shots) for name in ("tiered", "strong"))
    assert len(split_of(model).sectors) == 1 and 20 < ours < strong + strong**0.5


@needs_native
def test_the_confidence_is_calibrated_and_the_least_sure_shots_hold_most_failures():
    circuit = noisy_circuit(distance=5, rounds=5, p=0.004)
    detections, observables = circuit.compile_detector_sampler(seed=8).sample(20_000, separate_observables=True)
    result = Decoder(circuit, "static").decode_detailed(detections, corrections=False)
    sure, failed = result.confidence.numpy(), (result.predictions != observables).any(1)
    for chosen in (sure < 2, sure >= 2):
        assert 0.55 < failed[chosen].sum() / scipy.special.expit(-sure[chosen]).sum() < 1.8
    assert failed[sure.argsort()[:400]].sum() > 0.6 * failed.sum()
    assert Decoder(circuit, "static", solver="strong").decode_detailed(detections[:2]).confidence is None


def test_a_table_without_a_base_keeps_the_meaning_that_it_had():
    with pytest.warns(UserWarning, match="changes `strong`, and not the default `tiered`"):
        assert make_recipe("surface", solver={"trials": 3}).solver == SOLVERS["strong"].model_copy(update={"trials": 3})
    assert make_recipe("surface", solver={"doubt": 5}).solver == SOLVERS["tiered"].model_copy(update={"doubt": 5})
    assert make_recipe("surface", "em", solver={"base": "DEEP"}).solver == SOLVERS["deep"]


@needs_native
def test_the_confidence_can_be_fitted_again(tmp_path, monkeypatch):
    runs = [(noisy_circuit(rounds=10, p=0.008), 2000)]
    families = {name: functools.partial(getattr(fit_confidence, name), runs) for name in ("quiet", "sensed")}
    monkeypatch.setattr(fit_confidence, "families", lambda _: families)
    fit_confidence.fit(share=0.5, out=tmp_path / "weights.toml")
    # With failures paired to the wrong shots, a wide gap would promise little.
    assert tomllib.loads((tmp_path / "weights.toml").read_text())["matching"]["gap"] > 0.5


@pytest.mark.parametrize("limit", [limits.WINDOW_DETECTORS, 0], ids=["as the whole run", "alone"])
def test_every_window_of_a_surface_code_splits_into_graphs(limit, monkeypatch):
    monkeypatch.setattr(limits, "WINDOW_DETECTORS", limit)
    for code in ("surface3", "surface5", "surface7")[not limit :]:
        windows = Windows(model_of(code, 12))
        for cycles in (0, 2), (3, 4), (3, 5), (2, 9), (7, 12):
            split = matrices_of(windows, windows.window(*cycles)).split
            assert len(split.sectors) == 2 and split.is_graphlike
