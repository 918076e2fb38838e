import functools
import itertools
import pickle
from pathlib import Path

import numpy as np
import pytest
import stim
import torch
from problems import ROOT, failures, needs_native, noisy_circuit

import qptorch
from qptorch import Decoder, FaultModel, InputError
from qptorch.circuits.model.fault_model import faults_of
from qptorch.circuits.parsing.leak_notes import leaks_in
from qptorch.sensors.adaptive.leakage import Chain

CIRCUIT = noisy_circuit(distance=3, rounds=16, p=0.002)
QUBITS = faults_of(MODEL := FaultModel.from_stim_circuit(CIRCUIT)).timed_schedule().qubits
LEAKY, CHANCE, CYCLES = [1, 8, 12], 0.005, 6


def leaky_shots(shots, seed):
    """Three qubits leak, and then scramble a third of their gates."""
    rng, faults = np.random.default_rng(seed), faults_of(MODEL)
    leaked = np.zeros((MODEL.num_cycles + 1, len(QUBITS), shots), bool)
    for cycle in range(MODEL.num_cycles):
        leaked[cycle + 1, LEAKY] = rng.random((3, shots)) < np.where(leaked[cycle, LEAKY], 1 - 1 / CYCLES, CHANCE)
    exposure = 0.4 * faults.exposure("gate") @ leaked[1:].reshape(-1, shots) - np.log1p(-2 * faults.background)[:, None]
    flips = (faults.effects.astype(int) @ (rng.random(exposure.shape) < -np.expm1(-exposure) / 2) % 2 == 1).T
    return flips[:, : MODEL.num_detectors], flips[:, MODEL.num_detectors :]


@functools.cache
def calibrated():
    return qptorch.calibrate(CIRCUIT, leaky_shots(12000, 1)[0])


@pytest.mark.parametrize("from_afar", [False, True])
def test_the_chain_is_the_sum_over_all_histories(from_afar):
    evidence, enter, stay = np.random.default_rng(0).normal(size=7), 0.1, 0.7
    paths = np.array(list(itertools.product([0, 1], repeat=7)))
    chances = np.where(np.c_[0 * paths[:, 0], paths[:, :-1]], stay, enter)
    prior = np.where(paths, chances, 1 - chances).prod(1)
    seen = [evidence * (abs(np.arange(7) - cycle) >= 2 * from_afar) for cycle in range(7)]
    exact = [np.average(paths[:, t], weights=prior * np.exp(paths @ seen[t])) - prior @ paths[:, t] for t in range(7)]
    chain = Chain(*(torch.tensor([[x]], dtype=torch.float64) for x in (enter, stay)))
    assert chain.excess(torch.tensor(evidence)[:, None, None], from_afar).ravel().numpy() == pytest.approx(exact)


@needs_native
def test_calibration_finds_roughly_where_qubits_leak_how_often_and_for_how_long():
    leaks = leaks_in(stim.DetectorErrorModel(str(calibrated())), QUBITS)
    blame = leaks.chance * leaks.cycles * leaks.rates.sum(1)
    is_no_partner = np.linalg.norm(MODEL.xy_mm[:, None] - MODEL.xy_mm[LEAKY], axis=2).min(1) > 1.5
    assert blame[LEAKY].min() > 1.5 * blame[is_no_partner].max()
    assert 0.2 < np.median(leaks.chance[LEAKY]) / CHANCE < 5 and 0.4 < np.median(leaks.cycles[LEAKY]) / CYCLES < 2.5


@needs_native
def test_a_chip_that_does_not_leak_gets_no_notes():
    detections = CIRCUIT.compile_detector_sampler(seed=1).sample(6000)
    assert "leakage" not in str(qptorch.calibrate(CIRCUIT, detections))


@needs_native
@pytest.mark.parametrize("name", ["adaptive", "adaptive-stream"])
def test_tracking_leaks_lowers_the_failures(name):
    plain = stim.DetectorErrorModel("\n".join(x for x in str(calibrated()).splitlines() if "leakage" not in x))
    shots = leaky_shots(6000, 2)
    tracked, blind = (
        failures(Decoder(FaultModel.from_stim_circuit(CIRCUIT, dem=dem), name), *shots) for dem in (calibrated(), plain)
    )
    assert tracked < 0.95 * blind


def stored_model():
    return FaultModel.from_stim_circuit(
        CIRCUIT, dem=stim.DetectorErrorModel(stored_notes()) + CIRCUIT.detector_error_model()
    )


def stored_notes():
    return Path(ROOT / "tests/stored/v3/leakage.dem").read_text()


def test_stored_notes_keep_their_meaning():
    leaks = leaks_in(stim.DetectorErrorModel(stored_notes()), [1, 2, 3])
    assert np.column_stack(leaks).tolist() == [
        [0.01, 6, 0.02, 0.03, 0.1, 0.2],
        [0, 1, 0, 0, 0, 0],
        [0.002, 3, 0, 0, 0.5, 0],
    ]


@pytest.mark.parametrize(
    "text",
    [
        "error(0.1) D0\nshift_detectors[qptorch-leakage-1 qubit=2 chance=0.01 gate=0.1] 0",
        "repeat 3 {\nerror[ QPTorch_Leakage_1: qubit = 2, Chance=0.01; gate=0.1](0.1) D0\n}",
        "detector[other] D0\nshift_detectors[qptorch leakage qubit=2 chance=0.01 gate=0.1] 0",
    ],
)
def test_a_note_is_read_wherever_it_stands_and_however_it_is_spaced(text):
    leaks = leaks_in(stim.DetectorErrorModel(text), [1, 2])
    assert np.column_stack(leaks).tolist() == [[0, 1, 0, 0, 0, 0], [0.01, 1, 0, 0, 0.1, 0]]


@pytest.mark.parametrize("mark", ["qptorch-lekage-1", "qtorch-leakage-1", ""])
def test_a_misspelt_note_gets_a_warning(mark):
    with pytest.warns(UserWarning, match="is ignored"):
        assert leaks_in(stim.DetectorErrorModel(f"shift_detectors[{mark} qubit=2 chance=0.01] 0"), [1, 2]) is None


@needs_native
@pytest.mark.parametrize("options", [{}, {"window": 6, "stride": 3}])
def test_tracking_is_the_same_alone_and_with_reports_that_say_nothing(options, device):
    decoder, detections = Decoder(stored_model(), device=device, **options), leaky_shots(40, 3)[0]
    together = decoder.decode_detailed(detections).confidence
    assert not torch.equal(together, Decoder(MODEL, **options).decode_detailed(detections).confidence)
    assert torch.equal(pickle.loads(pickle.dumps(decoder)).decode_detailed(detections[7:9]).confidence, together[7:9])
    told = decoder.decode_detailed(detections, erased=np.zeros((40, MODEL.num_cycles, len(QUBITS)), bool)).confidence
    assert torch.allclose(told, together, atol=0.3)


@pytest.mark.parametrize(
    ("note", "cause"),
    [
        ("1 qubit=99 chance=0.1", "qubit 99"),
        ("1 qubit=1 chance=2", "a chance up to"),
        ("1 qubit=1 chanse=0.1", "name=number"),
        ("1 chance=nan", "must give a qubit"),
        ("2 qubit=1", "a later qptorch"),
    ],
)
def test_a_bad_note_is_named(note, cause):
    dem = stim.DetectorErrorModel(f"shift_detectors[qptorch-leakage-{note}] 0") + CIRCUIT.detector_error_model()
    with pytest.raises(InputError, match=cause):
        Decoder(FaultModel.from_stim_circuit(CIRCUIT, dem=dem), "adaptive")
