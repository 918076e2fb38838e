import itertools

import numpy as np
import pytest
import sinter
import stim
from problems import burst, failures, model_of, needs_native, noisy_circuit

import qptorch
from qptorch import InputError, failure_rate
from qptorch.base.statistics import wilson_interval
from qptorch.bench.votes import exact_rate, votes
from qptorch.circuits.model.fault_model import faults_of
from qptorch.rare import estimator, rate
from qptorch.rare.fault_sets import FaultSets
from qptorch.rare.levels import Levels
from qptorch.rare.oracle import FailureOracle
from qptorch.rare.repeats import Repeat, assess_repeats

UNEVEN = np.random.default_rng(0).uniform(0.3, 3, 15)


def holds(found, exact):
    """A seed takes other paths on another processor, so one run gets room; check_splitting.py counts 100 without it."""
    return found.low / 1.2 <= exact <= found.high * 1.2


@pytest.mark.parametrize(
    "chances", [3e-4 * UNEVEN[:9], 0.02 * UNEVEN, 1 - 0.01 * UNEVEN[:11]], ids=["1e-15", "15 bits", "likely"]
)
def test_the_interval_holds_an_exact_rate(chances):
    found = failure_rate(votes(chances), "pymatching", seed=0)
    assert holds(found, exact_rate(chances)) and found.high < 2 * found.low
    assert found.trusted and found.method == "splitting" and not found.stopped_by
    assert found.ladder[0][1] == pytest.approx(exact_rate(chances), rel=0.5)  # without the known sets


@pytest.mark.filterwarnings("ignore:the rate is not")
def test_a_way_to_fail_that_higher_noise_hides_is_counted():
    common, hidden = 7e-3 * UNEVEN, 1e-6 * UNEVEN[:3]
    assert exact_rate(hidden) > 4 * exact_rate(common) and exact_rate(10 * hidden) < 1e-4 * exact_rate(10 * common)
    found = failure_rate(votes(common, hidden), "pymatching", seed=0)
    assert holds(found, exact_rate(common, hidden)) and len(found.lightest[0]) == 2


@needs_native
def test_a_small_circuits_rate_is_the_sum_over_its_failing_pairs_and_stim_explains_them():
    circuit = noisy_circuit(rounds=2, p=1e-5)
    decoder = qptorch.Decoder(circuit, "static")
    effects, priors = faults_of(decoder.model).effects.toarray().T == 1, decoder.model.priors().numpy()
    first, second = np.array(list(itertools.combinations(range(len(priors)), 2))).T
    flips = effects[first] ^ effects[second]
    exact = (priors[first] * priors[second]) @ (decoder.decode_batch(flips[:, :-1]) != flips[:, -1:])[:, 0]
    found = failure_rate(circuit, decoder, seed=0)
    assert holds(found, exact) and exact < 1e-6
    explained = circuit.explain_detector_error_model_errors(dem_filter=found.lightest[0])
    assert len(explained) == 2 and all(each.circuit_error_locations for each in explained)


@needs_native
@pytest.mark.parametrize("options", [{"decoder": "static", "window": 3}, {"decoder": "genie", "solver": "tiered"}])
def test_splitting_agrees_with_stims_sampling_under_a_strike(options, monkeypatch):
    model = model_of("surface3", 5)
    field = burst(model, peak=2e-6)
    decoder = qptorch.Decoder(model, field=field if options["decoder"] == "genie" else None, **options)
    low, high = wilson_interval(failures(decoder, *qptorch.sample(model, field, shots=60_000, seed=1)), 60_000)
    direct = failure_rate(model, field=field, seed=0, **options)
    monkeypatch.setattr(estimator, "_PILOT_SHOTS", 0)
    split = failure_rate(model, field=field, seed=0, **options)
    assert (direct.method, split.method) == ("direct", "splitting") and direct.decodes < split.decodes
    assert all(each.low / 1.1 < high and low < each.high * 1.1 for each in (direct, split))


def test_moves_keep_the_noises_law():
    model, rng = qptorch.FaultModel.from_stim_circuit(noisy_circuit(rounds=2)), np.random.default_rng(0)
    levels = Levels(FailureOracle(faults_of(model).effects, model.num_detectors, model.priors().numpy(), None), 4)
    sets, mover = FaultSets.drawn(20_000, levels.means(0.5).cumsum(), rng), levels.mover(0.5)
    for _ in range(6):
        sets = mover.propose(sets, 0.6, rng)[0]
    expected = sets.size * levels.means(0.5)
    assert 0.6 < np.mean((np.bincount(sets.mechanisms) - expected) ** 2 / expected) < 1.4


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda index: {"rate": 1e-6 if index == 3 else 1e-9}, "repeats disagree"),
        (lambda index: {"acceptance": 0.004}, "do not mix"),
        (lambda index: {"failures": 60}, "direct sampling failed 480 times"),
        (lambda index: {"known": 5e-10}, "ladder missed"),
    ],
)
def test_doubt_is_named_and_widens_the_interval(change, named):
    sound = Repeat(1, 1000, 15, 128, rate=1e-9, precision=0.9, foretold=0.015, acceptance=0.3)
    trusted, doubted = assess_repeats([sound] * 8), assess_repeats([sound._replace(**change(i)) for i in range(8)])
    assert not trusted.doubts and 1.2 < trusted.spread < 2
    assert named in doubted.doubts[0] and doubted.estimate.high > 10 * doubted.estimate.low


def test_a_lighter_way_that_turns_up_late_is_named_and_lies_within_the_interval(monkeypatch):
    """A stand-in for the last pruning finds a failing pair, where the ladder met five faults at least."""
    chances, calls = 1e-3 * UNEVEN[:9], itertools.count()
    pair = FaultSets.listed([np.array([0, 1])])
    monkeypatch.setattr(rate, "pruned", lambda oracle, *_: pair if next(calls) else FaultSets.listed([]))
    with pytest.warns(UserWarning, match="turned up late"):
        found = failure_rate(votes(chances), "pymatching", seed=0)
    likeliest = np.prod([line.args_copy()[0] for line in found.lightest[0]])
    assert not found.trusted and len(found.lightest[0]) == 2 and found.rate * 1e4 < likeliest < found.high


@pytest.mark.parametrize(
    "budget", [{"max_decodes": 1}, {"max_decodes": 30_000}, {"max_decodes": 70_000}, {"max_seconds": 1e-3}]
)
def test_a_budget_stops_it_and_it_says_so(budget):
    with pytest.warns(UserWarning) as caught:
        found = failure_rate(votes(0.01 * UNEVEN), "pymatching", seed=0, **budget)
    assert "stopped by the budget" in str(caught[0].message) and "budget" in found.stopped_by
    assert found.decodes <= budget.get("max_decodes", 1000) and holds(found, exact_rate(0.01 * UNEVEN))


def test_a_decoder_that_only_reads_files_and_a_model_that_cannot_fail():
    class NeverFlips(sinter.Decoder):
        def decode_via_files(self, *, num_shots, obs_predictions_b8_out_path, **_):
            obs_predictions_b8_out_path.write_bytes(bytes(num_shots))

    assert holds(failure_rate(votes(np.full(3, 0.01)), NeverFlips(), seed=0), 0.01)
    with pytest.warns(UserWarning, match="no failure at any noise"):
        found = failure_rate(stim.DetectorErrorModel("error(0.001) D0 L0"), seed=0)
    assert (found.rate, found.low) == (0, 0) and found.high < 1e-3 and not found.lightest


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"spread": 1}, "spread"),
        ({"max_seconds": "1"}, "max_seconds"),
        ({"decoder": 3}, "sinter.Decoder"),
        ({"decoder": "pymatching", "window": 3}, "window"),
        ({"source": stim.DetectorErrorModel("error(0.1) D0")}, "no observable"),
    ],
)
def test_bad_arguments_are_named(arguments, named):
    with pytest.raises(InputError, match=named):
        failure_rate(**{"source": votes(UNEVEN[:3] / 100)} | arguments)


@needs_native
def test_hundreds_of_equal_weak_spots_are_all_counted():
    codes = [np.full(11, 0.02), *[np.full(3, 6e-6)] * 600]
    found = failure_rate(votes(*codes), "static", seed=1, threads=1)
    assert found.trusted and holds(found, exact_rate(*codes))
