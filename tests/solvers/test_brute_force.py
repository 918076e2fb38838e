"""The quick version of scripts/check_answers.py, and the cases that it would have found."""

import warnings

import numpy as np
import pytest
import stim
from check_answers import FAULTS, Counts, check_run, check_small, checked
from problems import needs_native, noisy_circuit
from random_models import SHAPES, class_logs, listed_priors, small_model

from qptorch import Decoder
from qptorch.solvers import trellis

UNEVEN_RUN = """repeat 30 {
    error(0.1) D0 L0
    error(0.1) D0 D1
    error(0.0001) D1
    error(%g) D0 D2
    error(%g) D1 D3
    detector(0, 0) D0
    detector(1, 0) D1
    shift_detectors(0, 1) 2
}
detector(0, 0) D0
detector(1, 0) D1"""


def total_without_faults(check, seeds, **options):
    total = Counts()
    for name, counts in checked(check, seeds, **options):
        assert not any(counts[fault] for fault in FAULTS), (name, counts)
        total.update(counts)
    return total


def test_the_oracle_agrees_with_a_list_of_all_errors():
    dem = stim.DetectorErrorModel("error(0.1) D0 L0\nerror(0.2) D0 D1\nerror(0.3) D1\nerror(0.05) L0")
    priors, expected = listed_priors(dem), np.zeros((4, 2))
    for a, b, c, d in np.ndindex(2, 2, 2, 2):
        expected[(a ^ b) + 2 * (b ^ c), a ^ d] += np.where([a, b, c, d], priors, 1 - priors).prod()
    np.testing.assert_allclose(np.exp(class_logs(dem, priors, None)), expected)
    np.testing.assert_allclose(np.exp(class_logs(dem, priors, np.array([[True, False]]))), expected[[1]])


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_no_syndrome_of_a_small_model_is_sure_and_wrong(backend):
    assert total_without_faults(check_small, range(60), backend=backend)["syndromes"] > 10_000


@needs_native
@pytest.mark.parametrize("seeds", [range(4), [29], [38], [293]], ids=["any", "short", "tied", "parallel"])
def test_runs_agree_on_every_route(seeds):
    assert total_without_faults(check_run, seeds, shots=5000)["runs"] == len(seeds)


@needs_native
def test_matching_needs_no_trellis_on_graphlike_models(monkeypatch):
    monkeypatch.setattr(trellis, "MOST_CHECKS", 0)
    assert total_without_faults(check_small, range(0, 90, len(SHAPES)))["syndromes"] > 5000


def test_an_unseen_coin_leaves_no_confidence():
    dem = small_model(np.random.default_rng(0), "graph", "even") + stim.DetectorErrorModel("error(0.5) L0")
    run = noisy_circuit(rounds=8).detector_error_model().flattened() + stim.DetectorErrorModel("error(0.5) L0")
    for model, options in (dem, {}), (run, {}), (run, {"window": 6, "stride": 2}):
        shots = model.compile_sampler(seed=0).sample(50)[0]
        assert Decoder(model, **options).decode_detailed(shots).confidence.max() == 0


def test_an_error_that_is_nearly_certain_can_still_be_absent():
    text = "error(0.0005) D1 D2\nerror(1) D0 D1\nerror(0.0003) D0 D3 L0\nerror(0.499999) D1\nerror(0.999999999) D2 D3"
    assert Decoder(stim.DetectorErrorModel(text)).decode([0, 1, 1, 1]).tolist() == [True]


def test_windows_do_not_cut_an_uneven_graph_in_two():
    dem = stim.DetectorErrorModel(UNEVEN_RUN % (1e-4, 1e-4))
    assert Decoder(dem, window=20, stride=5).decode(np.arange(dem.num_detectors) == 25).tolist() == [True]


def test_a_window_is_too_short_where_errors_cross_it_cheaply():
    with pytest.warns(UserWarning, match="window of 6 with a stride of 3 is too short"):
        Decoder(stim.DetectorErrorModel(UNEVEN_RUN % (0.3, 0.3)), window=6, stride=3)
    with warnings.catch_warnings(action="error"):
        Decoder(stim.DetectorErrorModel(UNEVEN_RUN % (1e-4, 1e-4)), window=6, stride=3)
        for distance in 3, 5:
            Decoder(noisy_circuit(distance=distance, rounds=30, p=0.002), "static", window=2 * distance)


def test_priors_below_the_range_are_warned_of():
    with pytest.warns(UserWarning, match="the model has probabilities below 1e-30"):
        Decoder(stim.DetectorErrorModel("error(1e-35) D0 L0"))
    with pytest.warns(UserWarning, match="error_probabilities has probabilities below 1e-30"):
        Decoder(stim.DetectorErrorModel("error(0.1) D0 L0")).decode([1], error_probabilities=np.array([1e-35]))


def test_an_observable_without_detectors_leaks_no_warning():
    with warnings.catch_warnings(action="error"):
        result = Decoder(stim.DetectorErrorModel("error(0.1) L0")).decode_detailed(np.zeros((1, 0), bool))
    assert result.predictions.tolist() == [[False]] and float(result.confidence) == pytest.approx(np.log(9), abs=0.05)
