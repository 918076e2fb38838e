from pathlib import Path

import numpy as np
import pymatching
import pytest
import stim
from problems import effects_of, noisy_circuit

import qptorch
from qptorch import InputError
from qptorch.recordings.calibration import Calibration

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
