import pickle

import numpy as np
import pytest
import torch
from problems import failures, needs_native, struck
from wild_chip import PLACE, burst_of, chip

import qptorch
from qptorch import Decoder, Field, nn
from qptorch.circuits.windowing.windows import Windows
from qptorch.sensors.adaptive.network import ROUNDS, Carry
from qptorch.sensors.adaptive.network_fit import NetworkFit
from qptorch.sensors.adaptive.site_model import Seen

pytestmark = needs_native


@pytest.mark.parametrize(
    ("kind", "strength", "extent", "seen"),
    [
        ("relaxation", 3e-6, "region", "relaxation"),
        ("dephasing", 0.06, "region", "dephasing"),
        ("readout", 0.2, "region", "readout"),
        ("gate", 0.2, "qubit", "gate"),
        ("leakage", 0.6, "qubit", "gate"),
    ],
)
def test_the_kind_its_place_and_its_strength_are_named(kind, strength, extent, seen):
    decoder = Decoder(chip())
    bursts = decoder.bursts(
        decoder.decode_detailed(qptorch.sample(chip(), burst_of(kind, strength, extent), shots=96, seed=1)[0])
    )
    assert sum(burst.kind == seen for burst in bursts) >= 68
    assert np.nanmedian([np.hypot(burst.x_mm - PLACE[0], burst.y_mm - PLACE[1]) for burst in bursts]) < 2.5
    assert 0.4 < np.median([burst.strength for burst in bursts if burst.kind == seen]) / strength < 2.5
    assert len(bursts[0]) == 6 and pickle.loads(pickle.dumps(bursts[0])).kind == bursts[0].kind


@pytest.mark.parametrize(("name", "share"), [("adaptive", 0.75), ("adaptive-stream", 0.5)])
def test_sensing_closes_most_of_the_gap_under_a_readout_burst(name, share):
    field = burst_of("readout", 0.25, onset_us=8)
    shots = qptorch.sample(chip(), field, shots=400, seed=2)
    blind, told = (
        failures(x, *shots) for x in (Decoder(chip(), "static"), Decoder(chip(), "genie", field=field, solver="tiered"))
    )
    assert blind > 3 * told and blind - failures(Decoder(chip(), name), *shots) > share * (blind - told)


@pytest.mark.parametrize(("code", "start"), [("surface3", 0), ("surface3", 3), ("bb72", 0)])
def test_the_fused_fit_is_the_torch_one(code, start):
    model, _, detections, _ = struck(code, 7, 19)
    span, network = NetworkFit(Windows(model)).span(start, 7), nn.BurstNetwork.load().requires_grad_(False)
    told = span.model.sites.exposures(torch.rand(19, span.model.checks.shape[1], generator=torch.manual_seed(1)) / 200)
    seen = Seen(span.model.upright(detections), told[:, :19] if start else None)
    inputs = network, seen, torch.zeros(*span.model.sites.shape, 19), range(ROUNDS)
    earlier = torch.randn(*Carry.shape(len(model.xy_mm)), 19, generator=torch.Generator().manual_seed(0))
    carries = [Carry(earlier.clone(), 2) for _ in range(2)]
    plain = span.model.sites.refit(*inputs, "torch", carries[0])
    fused = span.model.sites.refit(*inputs, "native", carries[1])
    assert torch.allclose(carries[0].values, carries[1].values, atol=0.05) and not torch.allclose(
        carries[0].values, earlier, atol=1
    )
    assert plain.max() > 0.05 and (fused - plain).abs().sum() < 0.01 * plain.sum()


def test_the_alarm_keeps_its_bound_at_a_loose_rate():
    decoder = Decoder(chip(), sensor={"false_alarm_rate": 0.2, "refine": False})
    result = decoder.decode_detailed(qptorch.sample(chip(), shots=1000, seed=3).detections, corrections=False)
    assert (result.noise["gate"].amax((1, 2)) > 0).sum() <= 200
    struck = qptorch.sample(chip(), burst_of("readout", 0.3, "region"), shots=100, seed=3).detections
    assert (decoder.decode_detailed(struck, corrections=False).noise["gate"].amax((1, 2)) > 0).sum() >= 90


def test_a_field_keeps_its_other_kinds_in_a_file(tmp_path):
    field = burst_of("defect", 1e-5, "qubit")
    field.save(tmp_path / "f.npz")
    assert Field.load(tmp_path / "f.npz").digest() == field.digest() and field.noise["dephasing"].max() > 0.05
