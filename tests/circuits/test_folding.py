"""A folded run must be the run that Stim unrolls."""

import pickle

import numpy as np
import pytest
import stim
from problems import effects_of, noisy_circuit

import qptorch
from qptorch import FaultModel, InputError
from qptorch.base import limits
from qptorch.circuits.model.fault_model import (
    as_fault_model,
    faults_of,
    folded_of,
    template_of,
)
from qptorch.circuits.shots import sampling
from qptorch.studies.row_versions import is_read_differently_since_version_3


def two_loops(first=50, second=40):
    circuit = noisy_circuit(rounds=3)
    place = [item.name for item in circuit].index("REPEAT")
    body = circuit[place].body_copy()
    louder = stim.Circuit(str(body).replace("0.01", "0.02"))
    return (
        circuit[:place]
        + body * first
        + louder * 2
        + stim.Circuit(f"REPEAT {second // 2} {{\n{body * 2}\n}}")
        + circuit[place + 1 :]
    )


def yoked(rounds):
    """The last detector is flipped by a fault in any round."""
    circuit = noisy_circuit("repetition_code:memory", rounds=rounds)
    return circuit + stim.Circuit("DETECTOR(0, 0) rec[-1]")


RUNS = {
    "surface": lambda: noisy_circuit(rounds=71),
    "colour, of period three": lambda: noisy_circuit("color_code:memory_xyz", rounds=64),
    "noiseless": lambda: qptorch.surface_code(3, cycles=60),
    "bicycle": lambda: qptorch.bicycle_code("72,12,6", cycles=34, noise=0.001),
    "two loops, one nested": two_loops,
}


def assert_same(folded, unrolled):
    assert folded_of(folded).periods and not folded_of(unrolled).periods and repr(folded) == repr(unrolled)
    ours, theirs = faults_of(folded).traced, faults_of(unrolled).traced
    assert (ours.effects != theirs.effects).nnz == 0
    for own, other in zip(ours[1:], theirs[1:], strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-10)


@pytest.mark.parametrize("name", RUNS)
def test_a_folded_circuit_unrolls_to_the_flattened_ones_model(name):
    folded, unrolled = (FaultModel.from_stim_circuit(each) for each in (RUNS[name](), RUNS[name]().flattened()))
    folded = pickle.loads(pickle.dumps(folded))
    assert_same(folded, unrolled)
    np.testing.assert_allclose(folded.t_us, unrolled.t_us)
    assert (faults_of(folded).phi != faults_of(unrolled).phi).nnz == 0


@pytest.mark.parametrize("with_circuit", [False, True])
def test_a_folded_error_model_unrolls_to_stims_errors(with_circuit):
    circuit = noisy_circuit(rounds=150)
    dem = circuit.detector_error_model(decompose_errors=True)
    folded, unrolled = (
        FaultModel.from_stim_circuit(circuit, dem=each) if with_circuit else FaultModel.from_detector_error_model(each)
        for each in (dem, dem.flattened())
    )
    assert_same(folded, unrolled)
    np.testing.assert_allclose(sorted(folded.priors().tolist()), sorted(effects_of(dem).values()))


def test_nested_blocks_shifts_tags_and_repeated_targets_are_read_as_stim_flattens_them():
    dem = stim.DetectorErrorModel(
        """
        error[D9 {](0.1) D0 L1 ^ D0 D1
        repeat 3 {
            error(1e-05) D0 D12
            repeat 2 {
                shift_detectors(1, 2) 2
                error(0.25) D1 L0 L0
                error(0.125)
            }
            repeat 5 {
                shift_detectors 1
            }
            detector(3) D0
        }
        logical_observable L2
        error(0.2) D0 L2
        """
    )
    model = FaultModel.from_detector_error_model(dem)
    names = [f"D{i}" for i in range(dem.num_detectors)] + ["L0", "L1", "L2"]
    columns = (frozenset(np.array(names)[column == 1]) for column in faults_of(model).effects.toarray().T)
    expected = {effect: p for effect, p in effects_of(dem).items() if effect}
    assert dict(zip(columns, model.priors().tolist(), strict=True)) == pytest.approx(expected)


@pytest.mark.parametrize(
    "circuit", [yoked(80), noisy_circuit(rounds=80) + stim.Circuit("DETECTOR rec[-400] rec[-392]")]
)
def test_a_run_whose_end_reaches_into_its_loop_stays_whole(circuit):
    for model in (
        FaultModel.from_stim_circuit(circuit),
        FaultModel.from_detector_error_model(circuit.detector_error_model()),
    ):
        assert not folded_of(model).periods
        assert len(effects_of(circuit.detector_error_model())) == (model.priors() > 0).sum()


UNDETECTABLE = {
    "an error model": lambda: stim.DetectorErrorModel(
        "error(0.01) L0\n"
        + "".join(
            f"repeat {count} {{\nerror(0.1) D0 D1\n{line}\ndetector(0) D0\nshift_detectors(1) 1\n}}\n"
            for count, line in ((500, "error(1e-4) L0\nerror(1e-15) L1"), (101, "error(0.999) D0 L0 ^ D0"))
        )
        + "detector(0) D0"
    ),
    "a pair of qubits": lambda: stim.Circuit(
        "MPAD 0\nREPEAT 300 {\nE(0.001) X0 X1\nMPP(0.01) Z0*Z1\nDETECTOR rec[-1] rec[-2]\nTICK\n}\n"
        "M 0\nOBSERVABLE_INCLUDE(0) rec[-1]"
    ),
}


@pytest.mark.parametrize("name", UNDETECTABLE)
def test_an_undetectable_error_counts_in_every_repeat(name):
    folded, unrolled = (as_fault_model(each) for each in (UNDETECTABLE[name](), UNDETECTABLE[name]().flattened()))
    assert_same(folded, unrolled)
    assert is_read_differently_since_version_3(folded) and not is_read_differently_since_version_3(unrolled)
    ours, theirs = faults_of(template_of(folded, [1] * len(folded_of(folded).periods))), faults_of(unrolled)
    np.testing.assert_allclose(ours.background[ours.undetectable], theirs.background[theirs.undetectable], rtol=1e-10)


@pytest.mark.parametrize("times", [None, {"measure_ns": 0}])
def test_an_error_that_only_the_last_detector_sees_counts_in_every_repeat(times):
    circuit = stim.Circuit("REPEAT 300 {\nX_ERROR(0.001) 0 1\nMR 1\nDETECTOR rec[-1]\nTICK\n}\nM 0\nDETECTOR rec[-1]")
    assert FaultModel.from_stim_circuit(circuit, gate_times=times).priors().max() == pytest.approx((1 - 0.998**300) / 2)


def test_sampling_past_the_limits_is_refused_at_once():
    for source in (noisy_circuit(rounds=10**12), noisy_circuit(rounds=10**6).detector_error_model()):
        with pytest.raises(InputError, match="past the limit"):
            qptorch.sample(source, shots=1)
    with pytest.raises(InputError, match="do not fit in memory"):
        qptorch.sample(noisy_circuit(), shots=10**17)


def test_the_stored_part_does_not_grow_with_the_repeats_and_unrolling_is_refused():
    circuits = [noisy_circuit(rounds=10**3), noisy_circuit(rounds=10**12)]
    for sources in (circuits, [each.detector_error_model() for each in circuits]):
        short, long = (qptorch.Decoder(each, "static", window=8).model for each in sources)
        assert long.num_detectors == 8 * 10**12 and long.num_cycles - short.num_cycles == 10**12 - 10**3
        assert len(pickle.dumps(long)) < 1.5 * len(pickle.dumps(short))
        with pytest.raises(InputError, match="past the limit"):
            _ = long.check_matrix


@pytest.mark.parametrize(
    ("places", "cycles"),
    [
        (["0,0", "1,0", "0,1", "1,1", "0,2", "1,2"], [0, 0, 1, 1, 2, 2]),
        (["0,0,5,1", "1,3,5,0", "0,0,7.5,1", "1,3,7.5,0", "0,0,9,1", "1,3,9,0"], [0, 0, 1, 1, 2, 2]),
        (["0,4", "0,2", "1,4", "1,2", "2,4", "2,2"], [0, 0, 1, 1, 2, 2]),
        (["0,0", "1,0", "0,1", "1,1", "0,2", ""], [0] * 6),
    ],
)
def test_a_bare_models_cycles_are_its_time_coordinate(places, cycles):
    lines = [f"detector({place}) D{i}\nerror(0.1) D{i}".replace("()", "") for i, place in enumerate(places)]
    model = FaultModel.from_detector_error_model(stim.DetectorErrorModel("\n".join(lines)))
    assert faults_of(model).detector_cycles.tolist() == cycles


@pytest.mark.parametrize("body", ["shift_detectors(1) 0", "error(0.1) D0", "error(0.1) D0 D900\nshift_detectors 1"])
def test_a_huge_loop_that_cannot_be_folded_is_refused_at_once(body):
    with pytest.raises(InputError, match="past the limit"):
        FaultModel.from_detector_error_model(stim.DetectorErrorModel(f"repeat {10**12} {{\n{body}\n}}\ndetector(1) D0"))


def test_a_long_runs_baseline_noise_is_added_without_unrolling(monkeypatch):
    circuits = qptorch.surface_code(3, cycles=50), noisy_circuit(rounds=50).without_noise()
    for model in map(FaultModel.from_stim_circuit, circuits):
        unrolled = sampling.noisy_circuit(model, None)
        with monkeypatch.context() as patch:
            patch.setattr(limits, "WINDOW_DETECTORS", 10)
            folded = sampling.noisy_circuit(model, None)
        assert len(folded) < len(unrolled) / 10 and folded.flattened().approx_equals(unrolled, atol=1e-12)
    monkeypatch.setattr(limits, "DETECTORS", 1000)
    assert qptorch.sample(qptorch.surface_code(3, cycles=16_000), shots=1).detections.sum() > 500
