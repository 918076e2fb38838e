"""A real chip's values, from hardware files, tables and Qiskit's JSON."""

import json
import math
import warnings
from pathlib import Path

import numpy as np
import pytest
import stim
import torch
from problems import ROOT

import qptorch
from qptorch import FaultModel, InputError
from qptorch.circuits.hardware.hardware_file import read_hardware
from qptorch.circuits.model.fault_model import faults_of, folded_of

MANILA = ROOT / "tests/circuits/qiskit/props_manila.json"
LINE = stim.Circuit.generated("repetition_code:memory", distance=3, rounds=4)
TABLE = "qubit,t1_us,t2_us,readout_error\n0,50,70,0.02\n1,80,30,0.01\nqubit,partner,two_qubit_error\n0,1,0.004\n"


def priors(circuit, **hardware):
    return FaultModel.from_stim_circuit(circuit, **hardware).priors(parity=True)


def fired(circuit, **hardware):
    """The probability of a circuit's one detector."""
    model = FaultModel.from_stim_circuit(stim.Circuit(circuit + "\nDETECTOR rec[-1]"), **hardware)
    return float((1 - (1 - 2 * model.priors(parity=True)).prod()) / 2)


def test_each_error_has_its_textbook_effect():
    errors, no_gates = {"t1_us": 40, "t2_us": 25}, {"one_qubit_ns": 0}
    waiting = "TICK[pause_ns=3000]\n"
    assert fired(waiting + "M 0", errors=errors) == pytest.approx((1 - math.exp(-3 / 40)) / 2)
    assert fired(f"H 0\nTICK\n{waiting}MX 0", errors=errors, gate_times=no_gates) == pytest.approx(
        (1 - math.exp(-3 / 25)) / 2
    )
    instant = {"gate_times": dict.fromkeys(["one_qubit_ns", "two_qubit_ns"], 0)}
    assert fired("X 0\nTICK\nM(0.1) 0", errors={"readout_error": 0.2}, **instant) == pytest.approx(0.26)
    # The average infidelity is the chance of a wrong outcome, for any state under depolarising noise.
    assert fired("X 0\nTICK\nM 0", errors={"one_qubit_error": 0.03}, **instant) == pytest.approx(0.03)
    pair = {"pairs": {"1-0": {"two_qubit_error": 0.03}}}
    assert fired("CX 0 1\nTICK\nM 1", errors=pair, **instant) == pytest.approx(0.03 * 2 / 3)


def test_one_t1_for_all_is_the_baseline_and_long_runs_stay_folded():
    circuit = qptorch.surface_code(3, cycles=5)
    assert torch.allclose(priors(circuit, errors={"t1_us": 60}), priors(circuit, transmon={"baseline_t1_us": 60}))
    assert torch.allclose(priors(circuit, errors={"readout_error": 0}), priors(circuit))
    long = FaultModel.from_stim_circuit(qptorch.surface_code(3, cycles=10**7), errors={"t2_us": 30})
    assert folded_of(long).periods and long.num_cycles == 10**7


def test_errors_add_to_a_circuits_noise_or_replace_it():
    plain, noisy = (qptorch.surface_code(3, cycles=3, noise=noise) for noise in (0, 0.002))
    errors = {"t1_us": 60, "two_qubit_error": 0.003}
    own, ours, both = priors(noisy), priors(plain, errors=errors), priors(noisy, errors=errors)
    assert torch.allclose(both, own + ours - 2 * own * ours)
    assert torch.allclose(priors(noisy, errors=errors | {"circuit_noise": "replace"}), ours)


def test_qiskits_properties_give_each_qubit_and_pair_its_own_values():
    published, layout = json.loads(MANILA.read_text()), [4, 3, 2, 1, 0]
    model = FaultModel.from_stim_circuit(LINE, errors={"files": MANILA, "layout": layout})
    channels = {
        (item.name, *(target.value for target in group)): item.gate_args_copy()
        for item in faults_of(model).circuit.flattened()
        if item.name in ("MR", "DEPOLARIZE2")
        for group in item.target_groups()
    }
    (readout,) = (each["value"] for each in published["qubits"][3] if each["name"] == "readout_error")
    (gate,) = (each for each in published["gates"] if each["qubits"] == [4, 3])
    assert channels["MR", 1] == pytest.approx([readout])
    assert channels["DEPOLARIZE2", 0, 1] == pytest.approx([1.25 * gate["parameters"][0]["value"]])
    assert 6 < model.t_us[2] - model.t_us[1] < 6.5  # its readout takes 5.35 us
    detections = qptorch.sample(model, shots=20_000, seed=1).detections.float().mean(0)
    expected = (1 - (model.check_matrix.to_dense() * (1 - 2 * model.priors()).log()).sum(1).exp()) / 2
    assert (detections - expected).abs().max() < 0.01


@pytest.mark.parametrize(
    "text",
    [
        "Qubit;T1 (ms);T2 [µs];Readout error (%)\n0;0,05;70;2\n1;0,08;30;1\nQubit 1;Qubit 2;CZ error\n1;0;0,004\n",
        "qubit,partner,t1,t2,readout,cx error\n0,,50,70,0.02,n/a\n1,,80,30,0.01\n0,1,,,,0.004\n",
        "T2\tqubit\tT1\treadout\tnote\n30\t1\t80\t1e-2\tx\n70\t0\t50\t2e-2\ty\n\nq\tpartner\t2q error\n0\t1\t0.004",
    ],
)
def test_a_table_as_people_save_it_is_the_clean_one(text, tmp_path):
    (tmp_path / "clean.csv").write_text(TABLE)
    (tmp_path / "saved.csv").write_text(text, "utf-8-sig")
    circuit = stim.Circuit("CX 0 1\nTICK\nMR 0 1\nTICK\nM 0\nDETECTOR rec[-1]\nDETECTOR rec[-2]")
    assert torch.allclose(*(priors(circuit, errors=tmp_path / name) for name in ("clean.csv", "saved.csv")))


def test_a_hardware_file_wins_over_the_table_that_it_names_and_sample_keeps_both(cli):
    Path("t.csv").write_text(TABLE)
    own = '[errors]\nfiles = "t.csv"\nt1_us = 90\nt2_us = 90\nreadout_error = 0.01\ntwo_qubit_error = 0.002\n'
    Path("h.toml").write_text(f"[chip]\ngap_engineering = 5\n{own}qubits.1.t1_us = 20\n")
    tables = read_hardware(Path("h.toml"))
    assert tables["errors"]["qubits"]["1"] == {"t1_us": 20, "t2_us": 30, "readout_error": 0.01}
    cli("sample --code surface3 --cycles 3 --hardware h.toml --shots 2 --out run")
    stored = FaultModel.from_stim_circuit(stim.Circuit.from_file("run/circuit.stim"))
    assert torch.allclose(stored.priors(), priors(qptorch.surface_code(3, cycles=3), hardware="h.toml"))
    with pytest.warns(UserWarning, match="has a chip's errors already"):
        priors(stim.Circuit.from_file("run/circuit.stim"), hardware="h.toml")
    assert stored.chip["gap_engineering"] == 5 and "dephasing" in qptorch.Field.load("run/field.npz").noise


@pytest.mark.parametrize(
    ("hardware", "message"),
    [
        ({"errors": {"t1_us": 10, "t2_us": 50}}, "over twice T1"),
        ({"errors": {"qubits": {0: {"t1_us": 10}}}}, "4 of 5 have no t1_us"),
        ({"errors": {"t1_us": 9, "qubits": {70: {"t1_us": 10}}}}, "not in the circuit"),
        ({"errors": {"two_qubit_error": 1}}, "broken"),
        ({"errors": {"t1_us": 1e-4}}, "unit"),
        ({"errors": {"t1_us": 10}, "transmon": {"baseline_t1_us": 20}}, "baseline_t1_us does not apply"),
        ({"errors": {"t1_us": 10}, "dem": LINE.detector_error_model()}, "do not apply"),
        ({"gate_times": {"pause_ns": 100}}, "pause_ns does not apply"),
        ({"chip": {"unechoed_ns": 100}}, "without gap_engineering"),
    ],
    ids=str,
)
def test_a_doubtful_or_idle_setting_gets_a_warning(hardware, message):
    with pytest.warns(UserWarning, match=message):
        FaultModel.from_stim_circuit(LINE, **hardware)


def test_a_stray_channel_does_not_remove_the_baseline_in_silence():
    with pytest.warns(UserWarning, match="takes the place of the baseline"):
        FaultModel.from_stim_circuit(stim.Circuit("X_ERROR(1e-9) 0") + qptorch.surface_code(3, cycles=3))
    with warnings.catch_warnings(action="error"):
        FaultModel.from_stim_circuit(qptorch.surface_code(3, cycles=3, noise=1e-9))
        FaultModel.from_stim_circuit(LINE, errors={"readout_error": 0.01}, transmon={"baseline_t1_us": 20})


@pytest.mark.parametrize(
    ("errors", "message"),
    [({"layout": [0, 1]}, "act on 5"), ({"pairs": {"a": {}}}, "3-4"), ({"t3_us": 1}, "did you mean")],
    ids=str,
)
def test_bad_errors_are_refused(errors, message):
    with pytest.raises(InputError, match=message):
        FaultModel.from_stim_circuit(LINE, errors=errors)


@pytest.mark.parametrize(
    ("pause", "times"),
    [("TICK", {"pause_ns": 2000}), ("TICK[pause_us=2]", {}), ("I[pause_ns=2e3] 0\nTICK", {})],
    ids=str,
)
def test_a_pause_takes_its_time(pause, times):
    circuit = stim.Circuit(f"QUBIT_COORDS(0, 0) 0\nREPEAT 3 {{\n{pause}\nMR 0\nTICK\nDETECTOR rec[-1]\n}}")
    assert np.allclose(np.diff(FaultModel.from_stim_circuit(circuit, gate_times=times).t_us), 2.735)
