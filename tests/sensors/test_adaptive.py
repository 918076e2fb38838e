import functools

import numpy as np
import pytest
import torch
from problems import model_of, noisy_circuit, struck

import qptorch
from qptorch import Decoder


@pytest.mark.parametrize("name", ["adaptive", "adaptive-stream"])
@pytest.mark.parametrize("source", ["surface3", "bb72", "noisy"])
def test_quiet_shots_rarely_alarm_and_are_decoded_as_static_does(name, source):
    model = (
        qptorch.FaultModel.from_stim_circuit(noisy_circuit(rounds=14, p=0.002))
        if source == "noisy"
        else model_of(source, 14)
    )
    detections = qptorch.sample(model, shots=300, seed=3).detections
    decoder = Decoder(model, name)
    result = decoder.decode_detailed(detections)
    quiet = torch.tensor([not burst.struck for burst in decoder.bursts(result)])
    static = Decoder(model, "static", **({"window": 10, "stride": 5} if "stream" in name else {}))
    assert (~quiet).sum() <= 3
    assert torch.equal(result.corrections[quiet], static.decode_detailed(detections).corrections[quiet])


@functools.cache
def median_diagnostics(width_mm):
    model, _, detections, _ = struck("surface5", 50, 32, onset_us=11.0, xy_mm=(2.0, -3.0), width_mm=width_mm)
    decoder = Decoder(model)
    return np.median(decoder.bursts(decoder.decode_detailed(detections)), axis=0)


@pytest.mark.parametrize("width_mm", [2.5, 4.0])
def test_diagnostics_find_the_burst(width_mm):
    """Qubits are 2.5 mm apart, and the burst is 3.6 mm from the chip's centre."""
    hit, onset, x, y, _, decay = median_diagnostics(width_mm)
    assert hit and abs(onset - 11) < 2 and np.hypot(x - 2, y + 3) < 1.5 and 8 < decay < 28


@pytest.mark.parametrize("width_mm", [2.5, 4.0])
def test_the_peak_is_within_a_factor_of_two(width_mm):
    assert 0.5 < median_diagnostics(width_mm)[4] / 2e-5 < 2
