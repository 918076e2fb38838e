"""Circuits as people export them: without TICKs, with fused gates, with shared ancillas, with gauge detectors."""

import re
import warnings

import numpy as np
import pytest
import stim
from problems import burst, effects_of, failures, needs_native, noisy_circuit, taking_turns, with_gauges

import qptorch
from qptorch import Decoder, FaultModel, InputError
from qptorch.base import limits
from qptorch.circuits.model.fault_model import faults_of, folded_of
from qptorch.circuits.parsing.layers import with_ticks
from qptorch.circuits.shots import sampling
from qptorch.studies.row_versions import is_read_differently_since_version_3

pytestmark = pytest.mark.filterwarnings("ignore:the circuit lacks TICKs")
MEMORY = noisy_circuit(rounds=6, p=0.004)


def edited(circuit, pattern, replacement=""):
    return stim.Circuit(re.sub(pattern, replacement, str(circuit)))


def no_ticks(circuit):
    return edited(circuit, "TICK")


EXPORTS = {
    "no TICKs": no_ticks,
    "flat": lambda circuit: no_ticks(circuit.flattened()),
    "a TICK a round": lambda circuit: edited(no_ticks(circuit), r"(REPEAT.*)", r"\1\nTICK"),
    "fused CX": lambda circuit: edited(circuit, r"(CX.*\n(\s*DEPOLARIZE2.*\n)?)\s*TICK\n(?=\s*CX)", r"\1"),
    "TICKs at first": lambda circuit: stim.Circuit(str(circuit.flattened())[::-1].replace("KCIT", "", 14)[::-1]),
}


@pytest.mark.parametrize("export", EXPORTS)
@pytest.mark.parametrize("source", [MEMORY, MEMORY.without_noise()], ids=["noisy", "noiseless"])
def test_derived_layers_give_the_model_and_the_shots_that_ticks_do(source, export):
    with pytest.warns(UserWarning, match="lacks TICKs") as said:
        ours = FaultModel.from_stim_circuit(EXPORTS[export](source))
    theirs = FaultModel.from_stim_circuit(source)
    assert len(said) == 1 and repr(ours) == repr(theirs)
    assert is_read_differently_since_version_3(ours) and not is_read_differently_since_version_3(theirs)
    assert (faults_of(ours).effects != faults_of(theirs).effects).nnz == 0
    np.testing.assert_allclose(ours.t_us, theirs.t_us)
    field = burst(theirs, peak=2e-6)
    np.testing.assert_allclose(ours.priors(field), theirs.priors(field), rtol=0.1)
    stims = effects_of(sampling.noisy_circuit(ours, field).detector_error_model(approximate_disjoint_errors=True))
    assert sorted(ours.priors(field, parity=True).tolist()) == pytest.approx(sorted(stims.values()), rel=2e-2)


@needs_native
def test_sensing_erasures_records_and_each_shots_priors_work_without_ticks():
    ours, theirs = Decoder(no_ticks(MEMORY)), Decoder(MEMORY)
    detections, flips = qptorch.sample(MEMORY, burst(theirs.model, peak=1e-5, onset_us=0), shots=1000, seed=1)
    assert ours.config["decoder"] == "adaptive"
    assert failures(ours, detections, flips) == pytest.approx(failures(theirs, detections, flips), rel=0.1)
    rng, records = np.random.default_rng(0), MEMORY.compile_sampler(seed=1).sample(200)
    dem = no_ticks(MEMORY).detector_error_model().flattened()
    own = np.tile([line.args_copy()[0] for line in dem if line.type == "error"], (200, 1))
    assert (ours.decode_measurements(records, error_probabilities=own) == ours.decode_measurements(records)).all()
    told = {"erased": rng.random((200, 6, 17)) < 0.03, "measurement_errors": rng.uniform(0, 0.05, records.shape)}
    assert (ours.decode_measurements(records, **told) != theirs.decode_measurements(records, **told)).sum() < 6


def test_the_default_decoder_senses_where_it_can_and_says_where_it_cannot():
    for circuit, lacks in ((edited(MEMORY, "QUBIT_COORDS.*"), "positions"), (stim.Circuit("M(0.1) 0"), "layers")):
        with pytest.warns(UserWarning, match=f"decoded with `static`, as sensing needs .*{lacks}"):
            assert Decoder(circuit).config["decoder"] == "static"
    with pytest.raises(InputError, match="1 of 17 qubits have none"):
        Decoder(edited(MEMORY, r"QUBIT_COORDS\(1, 1\).*"))


def test_checks_that_are_written_one_by_one_share_their_measurements_layer():
    check = "R {0}\nCX {1} {0} {2} {0}\nM {0}\nCX rec[-1] {0}\nDETECTOR rec[-1] rec[-5]\n".format
    checks = "".join(check(2 * i + 1, 2 * i, 2 * i + 2) for i in range(4))
    schedule = faults_of(FaultModel.from_stim_circuit(stim.Circuit(f"MPAD 0 0 0 0\nREPEAT 3 {{\n{checks}}}"))).schedule
    assert schedule.cycles == 3 and (schedule.layer_us > 0.5).sum() == 5  # the last measurement has no TICK


def test_gates_of_checks_that_stim_fused_into_one_instruction_run_side_by_side():
    gates = " ".join(f"{5 * check + data} {5 * check}" for check in range(6) for data in range(1, 5))
    assert with_ticks(stim.Circuit(f"CX {gates}")).num_ticks == 3


def test_products_share_a_layer_if_they_commute():
    assert with_ticks(stim.Circuit("MPP X0*X1 Z0*Z1 Z1*Z2 Z1*Z2")) == stim.Circuit(
        "MPP X0*X1 Z0*Z1\nTICK\nMPP Z1*Z2\nTICK\nMPP Z1*Z2"
    )


def test_a_long_run_without_ticks_stays_folded(monkeypatch):
    assert FaultModel.from_stim_circuit(no_ticks(noisy_circuit(rounds=10**12))).num_cycles == 10**12
    circuit = no_ticks(noisy_circuit(rounds=50).without_noise())
    folded, flat = FaultModel.from_stim_circuit(circuit), FaultModel.from_stim_circuit(circuit.flattened())
    assert folded_of(folded).periods
    np.testing.assert_allclose(folded.priors(), flat.priors())
    unrolled = sampling.noisy_circuit(folded, None)
    monkeypatch.setattr(limits, "WINDOW_DETECTORS", 10)
    assert sampling.noisy_circuit(folded, None).flattened().approx_equals(unrolled, atol=1e-12)


@pytest.mark.parametrize(
    "circuit",
    [
        edited(MEMORY, r"TICK\n(?=\s*H)"),
        stim.Circuit("CX 0 1 1 2 2 3") + MEMORY,
        noisy_circuit("color_code:memory_xyz", rounds=6),
        taking_turns(4, rounds=6, resets=False),
    ],
    ids=["H beside other gates", "a prepared state", "colour", "no resets"],
)
def test_a_circuit_with_ticks_keeps_its_layers_and_cycles(circuit):
    with warnings.catch_warnings(action="error"):
        model = FaultModel.from_stim_circuit(circuit)
    assert model.num_cycles == 6 and len(faults_of(model).schedule.layer_us) == circuit.num_ticks


@pytest.mark.parametrize("resets", [True, False])
@pytest.mark.parametrize(("ancillas", "rounds"), [(1, 1), (1, 2), (2, 5), (3, 5), (1, 40)])
def test_a_cycle_is_a_round_where_checks_take_turns_on_ancillas(ancillas, rounds, resets):
    circuit = taking_turns(ancillas, rounds, resets)
    for source in (circuit, no_ticks(circuit)):
        model = FaultModel.from_stim_circuit(source)
        assert faults_of(model).schedule.record_cycles.tolist()[:-5] == np.arange(rounds).repeat(4).tolist()
        assert model.num_cycles == rounds and is_read_differently_since_version_3(model)
        assert bool(folded_of(model).periods) == (rounds == 40)


def test_detectors_that_compare_with_the_first_round_do_not_join_the_rest():
    rounds = "".join(f"MR 0\nTICK\nDETECTOR rec[-1] rec[-{back}]\n" for back in range(2, 9))
    assert FaultModel.from_stim_circuit(stim.Circuit(f"MR 0\nTICK\n{rounds}")).num_cycles == 8


@pytest.mark.parametrize("circuit", [with_gauges(MEMORY), with_gauges(MEMORY.without_noise())])
def test_gauge_detectors_get_stims_errors_and_a_warning(circuit):
    with pytest.warns(UserWarning, match="D0 is random even without noise, so it"):
        model = FaultModel.from_stim_circuit(circuit)
    dem = sampling.noisy_circuit(model, None).detector_error_model(
        approximate_disjoint_errors=True, allow_gauge_detectors=True
    )
    ours = model.priors(parity=True)
    assert sorted(ours[ours > 0].tolist()) == pytest.approx(sorted(effects_of(dem).values()), rel=2e-2)


@needs_native
def test_a_circuit_with_gauge_detectors_decodes_as_its_error_model_does():
    circuit = with_gauges(MEMORY)
    dem, records = circuit.detector_error_model(allow_gauge_detectors=True), circuit.compile_sampler(seed=1).sample(999)
    detections, flips = circuit.compile_m2d_converter().convert(measurements=records, separate_observables=True)
    with warnings.catch_warnings(action="error"):
        model = FaultModel.from_stim_circuit(circuit, dem=dem)
        static, sensing = (Decoder(model, name).decode_measurements(records) for name in ("static", "adaptive"))
    assert (static.numpy() == (Decoder(dem).decode_batch(detections).numpy() ^ flips)).all()
    assert abs(sensing.sum() - static.sum()) < 3 < static.sum() < flips.sum() / 3
    without = stim.DetectorErrorModel(re.sub(r"error\(0.5\).*", "", str(dem)))
    with pytest.warns(UserWarning, match="no error of probability 1/2"):
        FaultModel.from_stim_circuit(circuit, dem=without)


@pytest.mark.parametrize("dem", [None, stim.DetectorErrorModel("error(0.1) L0")])
def test_a_random_observable_is_refused(dem):
    with pytest.raises(InputError, match="non-deterministic observables"):
        FaultModel.from_stim_circuit(stim.Circuit("H 0\nTICK\nM 0\nOBSERVABLE_INCLUDE(0) rec[-1]"), dem=dem)
