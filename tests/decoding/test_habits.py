"""Python as PyMatching's users write it."""

import copy
import io
import operator
import os
import pickle
from multiprocessing.reduction import ForkingPickler

import numpy as np
import pytest
import stim
import torch
from problems import noisy_circuit

import qptorch
from qptorch import Decoder, InputError

CIRCUIT = noisy_circuit(rounds=3, p=0.03)
DETECTIONS, OBSERVABLES = CIRCUIT.compile_detector_sampler(seed=1).sample(60, separate_observables=True)


@pytest.fixture(scope="module")
def decoder():
    return Decoder.from_detector_error_model(CIRCUIT.detector_error_model())


@pytest.mark.parametrize("dtype", [bool, np.uint8])
def test_comparisons_with_numpy_are_elementwise_on_either_side(decoder, dtype):
    truth = OBSERVABLES.astype(dtype)
    for predictions in (decoder.decode_batch(DETECTIONS), decoder.decode_detailed(DETECTIONS).predictions.cpu()[:]):
        expected = predictions.numpy() != truth
        for wrong in (
            predictions != truth,
            truth != predictions,
            ~(predictions == truth),
            ~(truth == predictions),
            predictions != torch.from_numpy(truth),
        ):
            assert np.sum(wrong) == wrong.sum() == expected.sum() > 1 and np.mean(wrong) == expected.mean()
            np.testing.assert_array_equal(np.any(wrong, axis=1), expected.any(1))


def saved_and_loaded(value, weights_only=True):
    torch.save(value, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=weights_only)


def test_results_keep_their_behaviour_in_pickles_copies_and_files(decoder):
    result = decoder.decode_detailed(DETECTIONS)
    predictions, expected = result.predictions, result.predictions.numpy() != OBSERVABLES
    ways = copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x)), lambda x: saved_and_loaded(x, False)
    for other in (
        saved_and_loaded(predictions),
        *(way(predictions) for way in ways),
        *(way(result).predictions for way in ways),
    ):
        assert isinstance(other, torch.Tensor) and torch.equal(other, predictions)
        assert np.sum(other != OBSERVABLES) == np.sum(operator.ne(OBSERVABLES, other)) == expected.sum() > 1
    assert all(torch.equal(way(result).confidence, result.confidence) and way(result).density is None for way in ways)
    assert repr(predictions).startswith("tensor(") and f"{predictions.sum()}".isdigit() and predictions in {predictions}


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="open files are counted in /proc")
def test_results_that_cross_between_processes_hold_no_open_files():
    result, before = Decoder(CIRCUIT).decode_detailed(DETECTIONS), len(os.listdir("/proc/self/fd"))
    sent = (result, result.predictions, qptorch.sample(CIRCUIT, shots=2))
    kept = [pickle.loads(ForkingPickler.dumps(sent)) for _ in range(50)]
    assert len(os.listdir("/proc/self/fd")) < before + 10 and list(kept[0][0].noise) == list(result.noise)
    assert np.sum(kept[0][1] != OBSERVABLES) == np.sum(result.predictions != OBSERVABLES) > 1


def test_one_shot_packed_shots_and_any_view(decoder):
    expected, packed = decoder.decode_batch(DETECTIONS).numpy(), np.packbits(DETECTIONS, axis=1, bitorder="little")
    np.testing.assert_array_equal(decoder.decode(DETECTIONS[3]), expected[3])
    both = decoder.decode_batch(packed, bit_packed_shots=True, bit_packed_predictions=True)
    np.testing.assert_array_equal(both, np.packbits(expected, axis=1, bitorder="little"))
    for view in (lambda x: x[:1][::-1], lambda x: x[::-3], np.asfortranarray, lambda x: np.broadcast_to(x[0], x.shape)):
        np.testing.assert_array_equal(decoder.decode_batch(view(DETECTIONS)), view(expected))
    with pytest.raises(InputError, match="decode_batch"):
        decoder.decode(DETECTIONS)


def test_the_preset_follows_the_source_and_reprs_say_what_they_hold(decoder):
    unplaced = noisy_circuit("repetition_code:memory")
    sources = [
        decoder,
        Decoder.from_stim_circuit(unplaced),
        Decoder.from_stim_circuit(CIRCUIT),
        Decoder(CIRCUIT, "EKF"),
    ]
    assert [each.config["decoder"] for each in sources] == ["static", "static", "adaptive", "ekf"]
    assert "static: solver tiered" in repr(decoder) and "24 detectors" in repr(decoder.model)
    assert "predictions [60, 1]" in repr(decoder.decode_detailed(DETECTIONS)) and len(repr(qptorch.muon_strike(0))) < 99
    assert Decoder(stim.DetectorErrorModel("error(.1) D0 L0")).decode([1]).tolist() == [True]
