import numpy as np
import pytest
import stim
import torch
from problems import SHARED, burst, effects_of, model_of, needs_shared, noisy_circuit

import qptorch
from qptorch import FaultModel, InputError
from qptorch.circuits.model.fault_model import faults_of
from qptorch.circuits.shots import sampling

ODD_GATES = stim.Circuit("""
    QUBIT_COORDS(0, 0) 0
    QUBIT_COORDS(1, 0) 2
    QUBIT_COORDS(2, 0) 7
    R 0 2 7
    CX sweep[0] 0
    TICK
    MPP Z0*Z2
    TICK
    REPEAT 4 {
        H 7
        TICK
        CZ 7 0 7 2
        TICK
        H 7
        TICK
        M(0.01) 7
        TICK
        R 7
        DETECTOR(0.5) rec[-1] rec[-2]
        SHIFT_COORDS(0.25)
        TICK
    }
    M 0 2
    DETECTOR rec[-1] rec[-2] rec[-7]
    OBSERVABLE_INCLUDE(0) rec[-1]
""")
CIRCUITS = {
    "surface-x": qptorch.surface_code(3, cycles=4, basis="X"),
    "surface-z": qptorch.surface_code(5, cycles=3),
    "bicycle-x": qptorch.bicycle_code(cycles=2, basis="X"),
    "bicycle-z": qptorch.bicycle_code(cycles=3),
    "stim-surface": noisy_circuit(),
    "stim-unrotated": noisy_circuit("surface_code:unrotated_memory_z", rounds=3),
    "stim-colour": noisy_circuit("color_code:memory_xyz", rounds=3),
    "odd-gates": ODD_GATES,
}


def our_effects(model, priors):
    names = [f"D{i}" for i in range(model.num_detectors)] + [f"L{i}" for i in range(model.num_observables)]
    matrix = torch.cat([model.check_matrix.to_dense(), model.observable_matrix.to_dense()]).T.numpy()
    return {frozenset(names[i] for i in np.flatnonzero(row)): p for row, p in zip(matrix, priors.tolist(), strict=True)}


@pytest.mark.parametrize("name", CIRCUITS)
def test_mechanisms_and_probabilities_are_stims(name):
    model = FaultModel.from_stim_circuit(CIRCUITS[name])
    field = burst(model, peak=3e-6, onset_us=0, width_mm=20)
    stims = effects_of(sampling.noisy_circuit(model, field).detector_error_model(approximate_disjoint_errors=True))
    ours = our_effects(model, model.priors(field, parity=True))
    assert ours.keys() == stims.keys()
    np.testing.assert_allclose([ours[key] for key in stims], list(stims.values()), rtol=2e-2)


@pytest.mark.parametrize("basis", "XZ")
@pytest.mark.parametrize("distance", [3, 5, 7])
def test_surface_codes_reach_their_distance(distance, basis):
    model = FaultModel.from_stim_circuit(qptorch.surface_code(distance, cycles=3, basis=basis))
    noisy = sampling.noisy_circuit(model, None)
    assert len(noisy.shortest_graphlike_error()) == distance
    assert model.t_us[1] == pytest.approx(0.921)


@pytest.mark.parametrize("basis", "XZ")
def test_no_logical_error_lighter_than_six_is_found_in_the_bicycle_circuit(basis):
    model = FaultModel.from_stim_circuit(qptorch.bicycle_code(cycles=2, basis=basis))
    rng, weights = np.random.default_rng(0), []
    for row in model.observable_matrix.to_dense()[:6]:
        solver = qptorch.Solver(torch.cat([model.check_matrix.to_dense(), row[None]]))
        syndromes = np.tile(np.arange(model.num_detectors + 1) == model.num_detectors, (16, 1))
        weights += solver.decode_batch(syndromes, rng.uniform(0.01, 0.02, (16, model.num_mechanisms))).sum(1).tolist()
    assert min(weights) == 6 and model.num_observables == 12 and model.t_us[1] == pytest.approx(1.023)


def test_both_samplers_fire_detectors_as_the_model_says():
    model, shots = FaultModel.from_stim_circuit(noisy_circuit()), 4000
    field = burst(model, onset_us=0)
    chances = qptorch.nn.DetectorLikelihood(model).chances(faults_of(model).log_density(field)[None])[0]
    drawn = sampling.sample_mechanisms(model, field, shots, np.random.default_rng(0))
    for detections, _ in (drawn, qptorch.sample(model, field, shots=shots, seed=1)):
        assert ((detections.double().mean(0) - chances).abs() < 4.5 * (chances * (1 - chances) / shots).sqrt()).all()


def test_merging_keeps_observables_apart_and_undetectable_errors():
    dem = stim.DetectorErrorModel("error(.1) D0\nerror(.2) D0 L0\nerror(.3) L0\nerror(.1) D0 D1 ^ D1")
    model = FaultModel.from_detector_error_model(dem)
    assert our_effects(model, model.priors()) == pytest.approx(effects_of(dem)) and model.num_mechanisms == 3


def test_the_order_of_the_models_lines_changes_nothing():
    circuit = noisy_circuit()
    lines = str(circuit.detector_error_model(decompose_errors=True).flattened()).splitlines()
    shots, corrections = circuit.compile_detector_sampler(seed=0).sample(100), []
    for seed in range(3):
        dem = stim.DetectorErrorModel("\n".join(np.random.default_rng(seed).permutation(lines)))
        corrections.append(qptorch.Decoder(dem, "static").decode_detailed(shots).corrections)
    assert all(torch.equal(corrections[0], other) for other in corrections[1:])


def test_cycles_come_from_measurements_and_not_from_coordinates():
    plain = noisy_circuit()
    odd = stim.Circuit(str(plain).replace("SHIFT_COORDS(0, 0, 1)", "SHIFT_COORDS(0.5, 0, 0.3)"))
    cycles = [faults_of(FaultModel.from_stim_circuit(circuit)).detector_cycles.tolist() for circuit in (plain, odd)]
    assert cycles[0] == cycles[1] == [0] * 4 + [1] * 8 + [2] * 8 + [3] * 8 + [4] * 12


@pytest.mark.parametrize("text", ["REPEAT 1000000000000 {\nM 0\nDETECTOR rec[-1]\nTICK\n}", "M 16000000"])
def test_huge_circuits_are_refused(text):
    with pytest.raises(InputError, match="past the limit"):
        FaultModel.from_stim_circuit(stim.Circuit(text))


def test_the_compiled_priors_match_plain_torch():
    prior_map, generator = faults_of(model_of("surface3", 5)).prior_map, torch.Generator().manual_seed(0)
    logs = torch.rand(prior_map.sites, 19, generator=generator) * 9 - 19
    np.testing.assert_allclose(prior_map(logs), prior_map.summed(logs.double()), rtol=1e-4)


@needs_shared
def test_the_reference_circuit_has_its_stated_size():
    model = FaultModel.from_stim_circuit(stim.Circuit.from_file(SHARED / "cases/surface7/circuit.stim"))
    assert (model.num_detectors, model.num_mechanisms, len(model.check_matrix.values())) == (4800, 52469, 150360)
