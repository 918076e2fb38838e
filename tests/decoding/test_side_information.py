"""What the chip reports: priors for each shot, soft readout, erasures and raw records."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import stim
import torch
from problems import burst, decoder_of, failures, needs_native, noisy_circuit

import qptorch
from qptorch import Decoder, FaultModel, InputError
from qptorch.bench.reporting import erased_shots, gaussian_readout, with_flips, with_heralds
from qptorch.circuits.model.fault_model import faults_of, folded_of
from qptorch.circuits.shots import sampling
from qptorch.solvers.cache import CachedSolver

CIRCUIT = with_flips(noisy_circuit(rounds=4, p=0.004), 0.02)
NO_RESET = stim.Circuit("""
    R 0 1 2
    TICK
    REPEAT 3 {
        X_ERROR(0.01) 0 2
        CX 0 1
        TICK
        CX 2 1
        TICK
        M 1
        TICK
    }
    DETECTOR rec[-3]
    DETECTOR rec[-2]
    DETECTOR rec[-1] rec[-3]
    M 0
    OBSERVABLE_INCLUDE(0) rec[-1]
""")


def shots_of(circuit, count):
    return circuit.compile_detector_sampler(seed=1).sample(count, separate_observables=True)


def priors_used(decoder, monkeypatch, **told):
    """By the set of detectors and observables that each mechanism flips, for each shot."""
    seen, solve = [], CachedSolver.solve
    with monkeypatch.context() as patch:
        patch.setattr(CachedSolver, "solve", lambda *given: seen.append(given[3]) or solve(*given))
        decoder.decode_batch(np.zeros((2, decoder.model.num_detectors), bool), **told)
    return [by_effect(decoder.model, row) for row in seen[0].cpu()]


def by_effect(model, priors=None):
    priors = model.priors() if priors is None else priors
    return {
        x.tobytes(): p for x, p in zip(faults_of(model).effects.toarray().T, priors.tolist(), strict=True) if p > 1e-8
    }


def with_probabilities(dem, probabilities):
    chances, changed = iter(probabilities.tolist()), stim.DetectorErrorModel()
    for line in dem.flattened():
        changed.append(*(("error", next(chances), line.targets_copy()) if line.type == "error" else [line]))
    return changed


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_array, lambda x: torch.tensor(x).to_sparse()])
def test_error_probabilities_are_those_of_the_model_written_with_them(form, monkeypatch, device):
    dem = noisy_circuit(rounds=12).detector_error_model(decompose_errors=True) + stim.DetectorErrorModel(
        "error(0.5) D0\nerror(0.1) D1 D1"
    )
    usual, rng = np.array([x.args_copy()[0] for x in dem.flattened() if x.type == "error"]), np.random.default_rng(0)
    changes = rng.choice([0, 0, 0, 1e-6, 0.3, 0.5, 0.9, 1], (2, len(usual)))
    changes[:, -2] = 0.01
    whole = np.where(changes, changes, usual)
    told = whole if form is np.asarray else form(changes)
    for ours, row in zip(
        priors_used(Decoder(dem, device=device), monkeypatch, error_probabilities=told), whole, strict=True
    ):
        assert ours == pytest.approx(
            by_effect(FaultModel.from_detector_error_model(with_probabilities(dem, row))), rel=1e-4
        )


def test_a_stored_zero_rules_an_error_out():
    decoder = Decoder(stim.DetectorErrorModel("error(0.2) D0\nerror(0.01) D0 L0"))
    ruled_out = scipy.sparse.csr_array(([0.0], ([1], [0])), (2, 2))
    assert decoder.decode_batch([[1], [1]], error_probabilities=ruled_out).tolist() == [[False], [True]]
    assert decoder.decode([1], error_probabilities=[0.01, 0.2]).tolist() == [True]


@pytest.mark.parametrize("circuit", [CIRCUIT, NO_RESET], ids=["with resets", "without"])
def test_measurement_errors_are_the_circuits_with_them_in_place_of_its_own(circuit, monkeypatch, device):
    chances = np.random.default_rng(0).choice([0, 0.001, 0.3, 0.5, 0.8], (2, circuit.num_measurements))
    used = priors_used(Decoder(circuit, "static", device=device), monkeypatch, measurement_errors=chances)
    for ours, row in zip(used, map(iter, chances.tolist()), strict=True):
        told = stim.Circuit()
        for item in circuit.flattened():
            for targets in [[x] for x in item.targets_copy()] if item.num_measurements else [item.targets_copy()]:
                told.append(item.name, targets, next(row) if item.num_measurements else item.gate_args_copy())
        assert ours == pytest.approx(by_effect(FaultModel.from_stim_circuit(told)), rel=1e-3)


@needs_native
@pytest.mark.parametrize("own_flip", [0, 0.04])
def test_soft_readout_gains_and_the_sensor_does_not_take_it_for_a_burst(own_flip):
    circuit = with_flips(noisy_circuit(distance=5, p=0.002), 0)
    records, errors = gaussian_readout(circuit, 0.04, 3000, seed=1)
    static, adaptive = (Decoder(with_flips(circuit, own_flip), name) for name in ("static", "adaptive"))
    soft = static.decode_measurements(records, measurement_errors=errors)
    assert soft.sum() < 0.4 * static.decode_measurements(records).sum()
    assert (adaptive.decode_measurements(records, measurement_errors=errors) != soft).sum() <= 2


@needs_native
def test_a_burst_is_sensed_on_top_of_soft_readout():
    model = FaultModel.from_stim_circuit(with_flips(qptorch.surface_code(5, cycles=16, noise=0.001), 0))
    field = burst(model, peak=2e-5)
    records, errors = gaussian_readout(sampling.noisy_circuit(model, field), 0.04, 1200, seed=1)
    blind, sensed, best = (
        decoder_of(model, name, field, solver="tiered").decode_measurements(records, measurement_errors=errors).sum()
        for name in ("static", "adaptive", "genie")
    )
    assert (
        blind - sensed > 0.25 * (blind - best) > 15
        and sensed < 0.85 * Decoder(model).decode_measurements(records).sum()
    )


@needs_native
def test_erased_does_as_well_as_stims_heralds():
    plain = noisy_circuit(distance=5, rounds=3, p=0.002).flattened()
    heralded, heralds, data = with_heralds(plain, 0.18)
    detections, flips = shots_of(heralded, 2000)
    erased = np.zeros((2000, 3, plain.num_qubits), bool)
    erased[:, :, data] = detections[:, heralds].reshape(2000, 3, -1)
    decoder, others = Decoder(plain, "static"), np.delete(detections, heralds, axis=1)
    ours, theirs = (
        (decoder.decode_batch(others, erased=erased) != flips).sum(),
        failures(Decoder(heralded, "static"), detections, flips),
    )
    assert ours < 1.15 * theirs < 0.6 * failures(decoder, others, flips)


@needs_native
def test_an_erased_qubit_scrambles_its_partners():
    circuit = noisy_circuit(distance=5, p=0.001)
    erased = np.random.default_rng(0).random((1000, 5, circuit.num_qubits)) < 0.012
    (detections, flips), decoder = erased_shots(circuit, erased, seed=1), Decoder(circuit, "static")
    predictions = decoder.decode_batch(detections, erased=erased)
    assert 5 * (predictions != flips).sum() < failures(decoder, detections, flips)
    used = faults_of(decoder.model).schedule.qubits
    assert torch.equal(decoder.decode_batch(detections, erased=torch.tensor(erased[..., used]).int()), predictions)


@needs_native
@pytest.mark.parametrize(("name", "options"), [("static", {"window": 6, "stride": 2}), ("adaptive-stream", {})])
def test_all_of_them_give_the_same_in_a_folded_run_a_flat_one_and_a_stream(name, options, device):
    circuit, rng = noisy_circuit(rounds=130, p=0.003), np.random.default_rng(0)
    dem = circuit.detector_error_model().flattened()
    told = {
        "error_probabilities": rng.uniform(0, 0.01, (5, dem.num_errors)),
        "measurement_errors": rng.uniform(0, 0.6, (5, circuit.num_measurements)) ** 4,
        "erased": rng.random((5, 130, 17)) < 0.01,
    }
    detections = shots_of(noisy_circuit(rounds=130, p=0.02), 5)[0]
    folded, flat = (
        Decoder(x, name, device=device, **options)
        for x in (circuit, FaultModel.from_stim_circuit(circuit.flattened(), dem=dem))
    )
    assert folded_of(folded.model).periods and not folded_of(flat.model).periods
    expected = flat.decode_detailed(detections, **told).corrections
    assert torch.equal(pickle.loads(pickle.dumps(folded)).decode_detailed(detections, **told).corrections, expected)
    assert not torch.equal(folded.decode_detailed(detections).corrections, expected)
    stream, streamed, done = folded.stream(5), torch.zeros_like(expected), 0
    while not stream.finished:
        cycles = int(rng.integers(1, 30))
        places = stream.errors_of_next(cycles), stream.measurements_of_next(cycles), slice(done, done := done + cycles)
        own = {key: told[key][:, place] for key, place in zip(told, places, strict=True)} if cycles % 2 else told
        for commit in stream.push(detections[:, stream.detectors_of_next(cycles)], **own).commits:
            streamed[commit.shots.cpu(), commit.mechanisms] = commit.corrections.cpu()
    assert torch.equal(streamed, expected)


@needs_native
def test_a_stream_may_be_told_of_some_cycles_only():
    circuit = noisy_circuit(rounds=20, p=0.02)
    decoder, detections, erased = (
        Decoder(circuit, "static", window=4),
        shots_of(circuit, 9)[0],
        np.zeros((9, 20, 17), bool),
    )
    erased[:, 12, ::3], stream = True, decoder.stream(9)
    for cycle in range(20):
        update = stream.push(detections[:, stream.next_detectors], erased=erased[:, 12:13] if cycle == 12 else None)
    assert torch.equal(update.predictions, decoder.decode_batch(detections, erased=erased))


@pytest.mark.parametrize("name", ["uniform", "ekf", "em", "genie"])
def test_the_papers_decoders_take_them_too(name):
    model = FaultModel.from_stim_circuit(circuit := noisy_circuit(rounds=2, p=0.001))
    decoder, doubted = (
        Decoder(model, name, field=burst(model, 0) if name == "genie" else None),
        np.zeros((1, circuit.num_measurements)),
    )
    records = circuit.without_noise().compile_sampler(seed=1).sample(1)
    records[0, [-9, -8]] ^= True  # two thirds of a logical error
    doubted[0, [-9, -8]] = 0.5
    assert [decoder.decode_measurements(records, measurement_errors=x).item() for x in (None, doubted)] == [True, False]


def test_records_and_sweep_bits_are_converted_as_stim_does():
    memory = noisy_circuit("surface_code:rotated_memory_z", p=0.02)
    start = next(i for i, item in enumerate(memory) if item.name == "TICK")
    circuit = memory[:start] + stim.Circuit("CX sweep[0] 1 sweep[1] 3") + memory[start:]
    records, sweep = circuit.compile_sampler(seed=1).sample(50), np.random.default_rng(0).random((50, 2)) < 0.5
    detections, flips = circuit.compile_m2d_converter().convert(
        measurements=records, sweep_bits=sweep, separate_observables=True
    )
    decoder = Decoder(circuit, "static")
    expected = decoder.decode_batch(detections) ^ flips
    assert (decoder.decode_measurements(records, sweep) == expected).all() and flips.any()
    packed = (np.packbits(x, axis=1, bitorder="little") for x in (records, sweep))
    assert (decoder.decode_measurements(*packed, bit_packed_shots=True) == expected).all()
    with pytest.warns(UserWarning, match="2 sweep bits"):
        decoder.decode_measurements(records)
    with pytest.raises(InputError, match="sweep_bits has 3"):
        decoder.decode_measurements(records, sweep[:3])
    for call, shots in (
        (decoder.decode_batch, records),
        (decoder.decode, records[0]),
        (decoder.decode_detailed, records),
    ):
        with pytest.raises(InputError, match="measurement records, which `decode_measurements` takes"):
            call(shots)


@pytest.mark.parametrize("value", [np.nan, -0.1, 1.5])
@pytest.mark.parametrize("name", ["error_probabilities", "sparse", "measurement_errors", "erased"])
def test_a_bad_value_or_shape_is_named_with_its_shot(name, value):
    decoder, errors = Decoder(CIRCUIT, "static"), CIRCUIT.detector_error_model().num_errors
    values = np.zeros(
        (2100, *{"measurement_errors": [CIRCUIT.num_measurements], "erased": [4, 17]}.get(name, [errors]))
    )
    values[2099, 3] = value
    name, values = ("error_probabilities", scipy.sparse.csr_array(values)) if name == "sparse" else (name, values)
    detections = np.zeros((2100, CIRCUIT.num_detectors), bool)
    with pytest.raises(InputError, match=f"{name} must hold .* shot 2099 has {value}"):
        decoder.decode_batch(detections, **{name: values})
    for misfit in values[1:], values[:, 1:]:
        with pytest.raises(InputError, match=rf"{name} must be \[shots, .* \[2100, "):
            decoder.decode_chunks(detections, **{name: misfit})


@pytest.mark.parametrize(
    ("source", "told", "named"),
    [
        (stim.DetectorErrorModel("error(0.1) D0"), {"erased": [[[0]]]}, "erased needs the circuit"),
        (stim.Circuit("R 0\nTICK\nM 0\nDETECTOR rec[-1]"), {"error_probabilities": [[0.1]]}, "lists errors"),
        (
            stim.Circuit("X_ERROR(0.1) 0\nMPP Z0*Z1 Z0*Z1\nTICK\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-2]"),
            {"measurement_errors": [[0, 0.1]]},
            "measurement 1",
        ),
    ],
)
def test_what_a_model_cannot_be_told_is_named(source, told, named):
    with pytest.raises(InputError, match=named):
        Decoder(source, "static").decode_batch([[0]], **told)
