from pathlib import Path

import numpy as np
import pymatching
import pytest
import scipy.sparse
import stim
from ldpc import mod2
from problems import effects_of, failures, needs_native, noisy_circuit, taking_turns, with_gauges

import qptorch
from qptorch import InputError
from qptorch.bench.reporting import with_heralds
from qptorch.recordings.calibration import Calibration
from qptorch.recordings.parities import fixed_parities
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.sectors import SplitModel

START = noisy_circuit(distance=3, rounds=8, p=0.004)


def with_lines(circuit, lines):
    """Adds noise after every measurement of the ancillas."""
    return stim.Circuit("\n".join(f"{item}\n{lines * (item.name == 'MR')}" for item in circuit.flattened()))


def shots_of(source, count=40_000):
    if isinstance(source, stim.Circuit):
        return source.compile_detector_sampler(seed=1).sample(count)
    return source.compile_sampler(seed=1).sample(count)[0]


def misfit(dem, truth):
    ours, exact = effects_of(dem), effects_of(truth)
    return sum(abs(ours.get(key, 0) - exact.get(key, 0)) for key in {*ours, *exact}) / sum(exact.values())


@pytest.mark.parametrize("start", [START, START.without_noise()], ids=["its noise", "generic noise"])
def test_uneven_rates_are_found_and_the_worst_qubit_is_named(cli, start):
    chip = with_lines(START, "DEPOLARIZE1(0.06) 10\nX_ERROR(0.015) 9")
    start.to_file("c.stim")
    stim.write_shot_data_file(data=shots_of(chip), path="d.b8", format="b8", num_detectors=chip.num_detectors)
    report = cli("calibrate --circuit c.stim --in d.b8 --out m.dem --plot m.png")
    dem, truth = stim.DetectorErrorModel.from_file("m.dem"), chip.detector_error_model()
    assert misfit(dem, truth) < 0.12 < 0.27 < misfit(START.detector_error_model(), truth)
    assert report.split("ones\n")[1].split()[0] == "10" and "lacks: 0" in report and Path("m.png").exists()
    assert (
        pymatching.Matching.from_detector_error_model(dem, enable_correlations=True).num_detectors == chip.num_detectors
    )
    Path("d.b8").write_bytes(Path("d.b8").read_bytes()[: 50 * chip.num_detectors // 8])
    assert len(cli("decode --circuit c.stim --dem m.dem --in d.b8").split()) == 50


def test_a_bicycle_codes_rates_are_found():
    chip = with_lines(start := qptorch.bicycle_code(cycles=3, noise=0.002), "DEPOLARIZE1(0.06) 1 5 9 40 41 66")
    truth = chip.detector_error_model()
    assert (
        misfit(qptorch.calibrate(start, shots_of(chip, 20_000)), truth)
        < misfit(start.detector_error_model(), truth) / 2
    )


def test_leakage_along_time_and_crosstalk_are_added():
    places = {tuple(place): index for index, place in START.get_detector_coordinates().items()}
    leaks = "\n".join(f"error(0.01) D{places[2, 2, t]} D{places[2, 2, t + 3]}" for t in range(1, 5))
    truth = with_lines(START, "E(0.01) X8 X12").detector_error_model() + stim.DetectorErrorModel(leaks)
    ours, exact = effects_of(qptorch.calibrate(START, iter(np.split(shots_of(truth), 4)))), effects_of(truth)
    missing = exact.keys() - effects_of(START.detector_error_model()).keys()
    assert len(missing) > 8 and sum(0.006 < ours.get(key, 0) < 0.015 for key in missing) >= len(missing) - 2
    assert sum(p for key, p in ours.items() if key not in exact) < 0.02


def test_a_joint_fault_that_chance_nearly_explains_is_reported_and_leaves_the_model_a_graph():
    start = noisy_circuit(distance=3, rounds=8, p=0.012)
    found = Calibration(start).run([shots_of(with_lines(start, "E(0.015) Z3 Z17"), 100_000)])
    assert any(each.family.sets.shape[1] > 2 and not each.is_added for each in found.findings)
    assert SplitModel(TannerGraph(found.checks)).is_graphlike


def test_a_burst_is_left_out():
    shots = shots_of(START, 12_000)
    shots[5000:5150] ^= shots_of(noisy_circuit(distance=3, rounds=8, p=0.05), 150)
    found = Calibration(START).run([shots])
    assert 11_000 < found.shots <= 11_850 and misfit(found.error_model(), START.detector_error_model()) < 0.03


def test_few_shots_stay_near_the_start_and_say_so():
    with pytest.warns(UserWarning, match="stays near the starting model"):
        assert misfit(qptorch.calibrate(START, shots_of(START, 100)), START.detector_error_model()) < 0.2
    with pytest.raises(InputError, match="too few"):
        qptorch.calibrate(START, shots_of(START, 3))


@pytest.mark.parametrize(("value", "fault"), [(False, "dead"), (True, "stuck")])
def test_a_broken_detector_is_named_and_ignored(value, fault):
    shots = shots_of(START, 5000)
    shots[:, 20] = value
    with pytest.warns(UserWarning, match=f"D20: {fault}"):
        fitted = effects_of(qptorch.calibrate(START, shots))
    assert fitted[frozenset(["D20"])] == 0.5 and np.isfinite(list(fitted.values())).all()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: np.random.default_rng(0).permutation(x, axis=1),
        lambda x: np.random.default_rng(0).random(x.shape) < 0.5,
    ],
)
def test_shots_of_another_circuit_are_refused(spoil):
    with pytest.raises(InputError, match="not from this circuit"):
        qptorch.calibrate(START, spoil(shots_of(START, 5000)))


def scored(chip, start, spoil=lambda shots: shots, count=10_000):
    """Failures on other shots, with the fitted model and with the true one."""
    detections, flips = chip.compile_detector_sampler(seed=2).sample(count, separate_observables=True)
    fitted = qptorch.calibrate(start, spoil(shots_of(chip, 20_000)))
    best = failures(qptorch.Decoder(chip.detector_error_model(approximate_disjoint_errors=True)), detections, flips)
    return fitted, failures(qptorch.Decoder(fitted), spoil(detections), flips), best


@needs_native
def test_inverted_detectors_are_named_and_used_and_such_a_model_can_be_a_start():
    inverted = np.isin(np.arange(START.num_detectors), [5, 13, 21, 29])
    with pytest.warns(UserWarning, match="D5 D13 D21 D29: inverted"):
        fitted, ours, best = scored(START, START, lambda shots: shots ^ inverted)
    assert 50 < ours < 1.1 * best
    again = qptorch.calibrate(START, shots_of(START) ^ inverted, dem=fitted)
    assert misfit(again, fitted) < 0.02 and sum(p > 0.9 for p in effects_of(again).values()) == 4


@needs_native
def test_what_heralds_announce_is_learnt_from_a_noiseless_circuit():
    chip = with_heralds(noisy_circuit(rounds=3, p=0.002).flattened(), 0.05)[0]
    with pytest.warns(UserWarning, match="taken for heralds"):
        fitted, ours, best = scored(chip, chip.without_noise())
    assert 30 < ours < 1.2 * best and misfit(fitted, chip.detector_error_model(approximate_disjoint_errors=True)) < 0.2


def test_a_circuit_without_ticks_is_fitted_as_well_and_that_is_said_once():
    shots, truth, plain = shots_of(START, 20_000), START.detector_error_model(), START.without_noise()
    with pytest.warns(UserWarning, match="lacks TICKs") as said:
        fitted = qptorch.calibrate(stim.Circuit(str(plain).replace("TICK", "")), shots)
    assert len(said) == 1 and misfit(fitted, truth) < 1.2 * misfit(qptorch.calibrate(plain, shots), truth)


def test_checks_that_share_an_ancilla_are_sites_of_their_own():
    sites = Calibration(taking_turns(3, rounds=6)).sites
    assert sites.of_detector.tolist() == [0, 1, 2, 3] * 7 and sites.xy[:, 0].tolist() == [0.5, 1.5, 2.5, 3.5]


@pytest.mark.parametrize("start", [START, START.without_noise()], ids=["its noise", "generic noise"])
def test_gauge_detectors_stay_coins(start):
    truth = with_gauges(START).detector_error_model(allow_gauge_detectors=True)
    with pytest.warns(UserWarning, match="taken for gauge detectors") as said:
        fitted = qptorch.calibrate(with_gauges(start), shots_of(with_gauges(START), 20_000))
    ours, exact = ({key for key, p in effects_of(each).items() if p == 0.5} for each in (fitted, truth))
    assert len(said) == 1 and ours == exact and misfit(fitted, truth) < 0.08


@pytest.mark.parametrize("start", [START, START.without_noise()], ids=["its noise", "generic noise"])
@pytest.mark.parametrize("silent", [[12], [0, 1, 2, 3], range(36)])
def test_postselected_detectors_are_told_from_a_dead_one(start, silent):
    shots = shots_of(START, 8000 + 1000 * len(silent))
    shots, truth = shots[~shots[:, silent].any(1)], START.detector_error_model()
    shots[:, 55] = False
    with pytest.warns(UserWarning) as said:
        fitted = qptorch.calibrate(start, shots)
    assert {key for key, p in effects_of(fitted).items() if p > 0.1} == {frozenset(["D55"])}
    assert [f"D{silent[0]} " in str(x.message) for x in said if "postselected" in str(x.message)] == [True]
    assert misfit(fitted, truth.flattened() + stim.DetectorErrorModel("error(0.5) D55")) < (
        0.05 if start is START else 0.45
    )


def between_products(flip):
    """A repetition code whose first and last rounds are MPPs with that flip probability."""
    checks, compared = (
        f"MPP({flip}) Z0*Z2 Z2*Z4 Z4*Z6 Z6*Z8\n",
        "".join(f"DETECTOR rec[-{i}] rec[-{i + 4}]\n" for i in range(1, 5)),
    )
    gates = "".join(
        f"CX {pairs}\nDEPOLARIZE2(0.02) {pairs}\nTICK\n" for pairs in ("0 1 2 3 4 5 6 7", "2 1 4 3 6 5 8 7")
    )
    rounds = f"REPEAT 3 {{\n{gates}MR(0.02) 1 3 5 7\n{compared}TICK\n}}\n"
    observable = "MPP Z0\nOBSERVABLE_INCLUDE(0) rec[-1]\n"
    return stim.Circuit(f"{observable}TICK\n{checks}TICK\n{rounds}{checks}{compared}TICK\n{observable}")


@needs_native
@pytest.mark.parametrize("flip", [0, 0.02])
def test_outer_rounds_of_products_get_noise_only_if_the_shots_show_it(flip):
    chip = between_products(flip)
    fitted, ours, best = scored(chip, chip.without_noise(), count=60_000)
    assert (frozenset(["D1"]) in effects_of(fitted)) == bool(flip) and frozenset(["L0"]) not in effects_of(fitted)
    assert 10 < ours < 1.15 * best


@pytest.mark.filterwarnings("ignore:.*too few")
def test_a_model_explains_every_shot_that_it_was_fitted_on():
    ring = stim.Circuit(
        "X_ERROR(0.05) 0 1 2 3\nM 0 1 2 3\n"
        + "".join(f"DETECTOR rec[-{i + 1}] rec[-{(i + 1) % 4 + 1}]\n" for i in range(4))
    )
    shots = shots_of(ring, 3000)
    shots[7, 2] ^= True
    with pytest.warns(UserWarning, match="fit no error of the model"):
        assert len(qptorch.Decoder(qptorch.calibrate(ring, shots)).decode_batch(shots)) == 3000


@pytest.mark.parametrize("seed", range(20))
def test_the_fixed_parities_are_ldpcs_null_space(seed):
    matrix = (np.random.default_rng(seed).random((14, 8 + seed)) < 0.12).astype(np.uint8)
    found = fixed_parities(scipy.sparse.csc_array(matrix))
    assert len(found) == 14 - mod2.rank(matrix)
    assert all(not (matrix[rows].sum(0) % 2).any() and set(rows) & found.keys() == {row} for row, rows in found.items())


def test_records_give_the_model_that_their_detections_do():
    records = START.compile_sampler(seed=1).sample(20_000)
    detections = START.compile_m2d_converter().convert(measurements=records, append_observables=False)
    assert qptorch.calibrate(START, iter(np.split(records, 2)), records=True) == qptorch.calibrate(START, detections)
    with pytest.raises(InputError, match="records=True"):
        qptorch.calibrate(START, records)
