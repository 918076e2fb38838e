"""Python as PyMatching's users write it."""

import copy
import io
import pickle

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


def test_predictions_stay_tensors_that_pickle(decoder):
    predictions, file = decoder.decode_batch(DETECTIONS), io.BytesIO()
    torch.save(predictions, file)
    file.seek(0)
    for other in (
        pickle.loads(pickle.dumps(predictions)),
        copy.deepcopy(predictions),
        torch.load(file, weights_only=True),
    ):
        assert isinstance(other, torch.Tensor) and torch.equal(other, predictions)
    assert repr(predictions).startswith("tensor(") and f"{predictions.sum()}".isdigit() and predictions in {predictions}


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
