"""The alarm of a result and of a stream."""

import functools
import pickle

import numpy as np
import torch

import qptorch


@functools.cache
def chip(distance=7, cycles=40):
    return qptorch.FaultModel.from_stim_circuit(qptorch.surface_code(distance, cycles=cycles, noise=0.001))


def updates(decoder, detections, cycles=1):
    stream = decoder.stream(len(detections))
    while not stream.finished:
        yield stream.push(detections[:, stream.detectors_of_next(cycles)])


def test_a_muon_raises_the_alarm_within_five_cycles_and_in_its_place():
    model, place = chip(), (4.0, -3.0)
    strike = qptorch.muon_strike(1, onset_us=model.t_us[20], xy_mm=place, energy_kev=200, spread_mm=2)
    decoder = qptorch.Decoder(model, "adaptive-stream")
    seen = list(updates(decoder, qptorch.sample(model, strike, shots=32, seed=1).detections))
    alarms = torch.stack([update.alarm for update in seen])
    first_struck = int((strike.at(model.t_us, model.xy_mm).max(1) > 1e-6).argmax())
    assert first_struck <= 21 and alarms[:20].any(0).sum() <= 1
    assert alarms[first_struck:].float().argmax(0).median() <= 5 and alarms[-1].all()
    assert (seen[30].alarm_xy_mm - torch.tensor(place)).norm(dim=1).median() < 2.5
    assert seen[5].alarm_xy_mm[~seen[5].alarm].isnan().all()
    copy = pickle.loads(pickle.dumps(seen[30]))
    assert len(copy) == 4 and torch.equal(copy.alarm, seen[30].alarm)


def test_false_alarms_keep_their_stated_rate_however_the_cycles_are_grouped():
    model = chip(3, 120)
    decoder = qptorch.Decoder(model, "adaptive-stream", sensor={"false_alarm_rate": 0.2})
    detections = qptorch.sample(model, shots=1000, seed=2).detections
    single, grouped = (torch.stack([x.alarm for x in updates(decoder, detections, size)]) for size in (1, 8))
    assert 0 < single.any(0).float().mean() <= 0.2 and torch.equal(single[7::8], grouped)


def test_results_say_which_shots_raised_the_alarm():
    model = chip(3, 30)
    strike = qptorch.muon_strike(1, xy_mm=(0, 0), spread_mm=2, onset_us=4)
    detections = torch.cat([qptorch.sample(model, field, shots=8, seed=3).detections for field in (None, strike)])
    for name in ("adaptive", "adaptive-stream"):
        assert np.array_equal(qptorch.Decoder(model, name).decode_detailed(detections).alarm, np.arange(16) >= 8)
    static = qptorch.Decoder(model, "static")
    assert static.decode_detailed(detections).alarm is None and next(updates(static, detections)).alarm is None
