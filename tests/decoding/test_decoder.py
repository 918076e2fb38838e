import concurrent.futures
import multiprocessing
import pickle

import numpy as np
import pytest
import stim
import torch
from problems import SHARED, decoder_of, failures, model_of, needs_native, needs_shared, noisy_circuit, parity, struck

import qptorch
from qptorch import Decoder, InputError
from qptorch.circuits.model.fault_model import faults_of
from qptorch.decoding.presets import PRESETS


def assert_consistent(model, result, detections):
    assert torch.equal(parity(model.check_matrix, result.corrections), torch.as_tensor(detections).cpu())
    assert torch.equal(parity(model.observable_matrix, result.corrections), result.predictions.cpu())


@pytest.mark.parametrize("name", PRESETS)
def test_a_shots_result_does_not_depend_on_its_batch(name):
    model, field, detections, _ = struck("surface3", 26, 45)
    detections = torch.cat([detections, qptorch.sample(model, shots=6, seed=1).detections])
    decoder = decoder_of(model, name, field, threads=2)
    whole = decoder.decode_detailed(detections)
    assert_consistent(model, whole, detections)
    for chosen in ([37], [50, 3, 44, 17, 46]):
        part = pickle.loads(pickle.dumps(decoder)).decode_detailed(detections[chosen])
        assert torch.equal(part.corrections, whole.corrections[chosen])
        assert whole.density is None or torch.equal(part.density, whole.density[chosen])


@pytest.mark.parametrize(("window", "stride"), [(1, 1), (2, 2), (3, 1), (5, 3), (5, 5), (11, 4), (40, 7)])
@pytest.mark.parametrize("name", ["uniform", "em", "ekf", "adaptive-stream"])
def test_any_window_and_stride(name, window, stride, device):
    model, _, detections, _ = struck()
    sensor = {"passes": 1, "steps": 2, "learn_kappa": True} if name == "em" else None
    result = Decoder(model, name, window=window, stride=stride, sensor=sensor, device=device).decode_detailed(
        detections
    )
    assert_consistent(model, result, detections)
    assert name == "uniform" or ((result.density > 0) & (result.density <= 1)).all()


def test_the_commit_rule_matches_a_plain_transcription():
    model, field, detections, _ = struck()
    checks, priors = model.check_matrix.to_dense(), model.priors(field)
    cycles, firsts = torch.from_numpy(faults_of(model).detector_cycles), torch.from_numpy(faults_of(model).first_cycles)
    committed = torch.zeros(len(detections), model.num_mechanisms, dtype=torch.bool)
    for start in (0, 3, 6, 9):
        rows, columns = ((start <= each) & (each < start + 5) for each in (cycles, firsts))
        residual = (detections ^ parity(checks, committed))[:, rows]
        found = qptorch.Solver(checks[rows][:, columns]).decode_batch(residual, priors[columns])
        committed[:, columns] = found & (firsts[columns] < start + 3)
    ours = Decoder(model, "genie", field=field, window=5, stride=3).decode_detailed(detections)
    assert torch.equal(ours.corrections, committed)


def test_interior_windows_share_one_graph():
    sizes = []
    for cycles in (10, 30):
        decoder = Decoder(model_of("surface3", cycles), "ekf")
        decoder.decode_batch(np.zeros((1, decoder.model.num_detectors)))
        sizes.append(len(decoder._pipeline.timeline.windows._by_content))
    assert sizes[0] == sizes[1]


def test_a_dead_end_in_a_window_is_solved_in_the_whole_run():
    circuit = stim.Circuit("REPEAT 3 {\nM 0\nDETECTOR rec[-1]\nTICK\n}\nOBSERVABLE_INCLUDE(0) rec[-1]")
    dem = stim.DetectorErrorModel("error(.2) D0\nerror(.01) D0 D2 L0\nerror(.1) D1")
    model = qptorch.FaultModel.from_stim_circuit(circuit.without_noise(), dem=dem, gate_times={"measure_ns": 0})
    with pytest.warns(UserWarning, match="D2 spans 3 cycles"):
        decoder = Decoder(model, "static", window=1)
    assert decoder.decode_batch([[1, 0, 1], [1, 1, 0]]).tolist() == [[True], [False]]


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(
    ("text", "shots", "expected"),
    [
        ("", [[], []], [[], []]),
        ("error(.1) D0", [[1]], [[]]),
        ("error(.7) L0", [[]], [[1]]),
        ("error(1) D0 L0\nerror(.1) D0", [[0], [1]], [[1], [1]]),
        ("error(0) D0 L0\nerror(.5) D0", [[1]], [[0]]),
        ("error(.1) D0 L69", [[1], [0]], [[0] * 69 + [1], [0] * 70]),
    ],
)
def test_degenerate_models(text, shots, expected, backend):
    decoder = Decoder(stim.DetectorErrorModel(text), "static", backend=backend)
    assert decoder.decode_batch(shots).int().tolist() == expected
    assert decoder.decode_batch(np.array(shots)[:0]).shape == (0, len(expected[0]))


@pytest.mark.parametrize("name", ["static", "em-window", "ekf", "adaptive", "adaptive-stream"])
def test_noisy_circuits_are_sensed_over_their_own_background(name):
    circuit = noisy_circuit(rounds=12, p=0.003)
    detections = circuit.compile_detector_sampler(seed=2).sample(33)
    decoder = Decoder(circuit, name)
    with torch.inference_mode():
        assert_consistent(decoder.model, decoder.decode_detailed(detections), detections)
    assert_consistent(decoder.model, decoder.decode_detailed(detections), detections)


def test_a_decoder_works_under_spawn():
    model, _, detections, _ = struck()
    decoder = Decoder(model)
    expected = decoder.decode_batch(detections)
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert torch.equal(pool.submit(decoder.decode_batch, detections.numpy()).result(), expected)


def test_only_the_genie_sees_the_field_and_config_rebuilds_a_decoder():
    model, field, _, _ = struck()
    with pytest.raises(InputError, match="only `genie`"):
        Decoder(model, "adaptive", field=field)
    config = Decoder(model, "ekf", window=3).config
    assert Decoder(model, **config).config == config and config["stride"] == 1


@needs_shared
@pytest.mark.parametrize(
    "name", ["bb_relay/bb72_memory_X_p0.001.stim", "bb_tesseract/bb72_memory_Z_p0.001.stim"], ids=lambda name: name[:8]
)
@needs_native
def test_other_peoples_bicycle_circuits(name):
    circuit = stim.Circuit.from_file(SHARED / "external" / name)
    detections, observables = map(
        torch.from_numpy, circuit.compile_detector_sampler(seed=0).sample(64, separate_observables=True)
    )
    model = qptorch.FaultModel.from_stim_circuit(circuit)
    assert failures(Decoder(model, "static"), detections, observables) <= 4 < observables.any(1).sum()
    assert_consistent(model, Decoder(model, "static", window=3).decode_detailed(detections), detections)
    if "relay" in name:
        with pytest.raises(InputError, match="positions"):
            Decoder(model, "adaptive")
