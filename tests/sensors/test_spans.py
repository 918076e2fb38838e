"""Which cycles the adaptive sensor fits, and what it recalls of the others."""

import numpy as np
import pytest
import torch
from problems import burst, model_of, needs_native

import qptorch
from qptorch.sensors import adaptive, adaptive_tracker
from qptorch.sensors.burst_check import Verdict
from qptorch.sensors.network_fit import NetworkFit
from qptorch.sensors.recall import Recall

pytestmark = needs_native


@pytest.fixture
def fits(monkeypatch):
    """The first cycle, the end and the shots of each."""
    fit, spans = NetworkFit.fit, []

    def watched(self, network, span, seen, *others, **options):
        spans.append((span.window.start, span.window.end, len(seen.detections)))
        return fit(self, network, span, seen, *others, **options)

    monkeypatch.setattr(NetworkFit, "fit", watched)
    return spans


def estimates(cycles, onset_us, name):
    model = model_of("surface3", cycles)
    field = burst(model, peak=2e-5, onset_us=onset_us)
    detections = qptorch.sample(model, field, shots=64, seed=1).detections
    density = qptorch.Decoder(model, name, threads=1).decode_detailed(detections).density
    return density.mean((0, 2)).numpy(), field.density.mean(1)


def test_a_long_run_is_fitted_where_the_burst_is_and_as_well_as_whole(fits, monkeypatch):
    found, truth = estimates(400, 170, "adaptive")  # across the seam at cycle 192
    by_stretch = {start: shots for start, _, shots in fits}
    assert by_stretch[85] > 56 and by_stretch.get(0, 0) < 32 and by_stretch.get(373, 0) < 32
    monkeypatch.setattr(adaptive_tracker, "_STRETCH", 400)
    whole = estimates(400, 170, "adaptive")[0]
    assert np.abs(found - whole)[170:230].sum() < 0.1 * whole.sum() and abs(found.argmax() - truth.argmax()) < 6


def test_a_stream_fits_every_other_window_of_a_burst_and_follows_it(fits, monkeypatch):
    found, truth = estimates(100, 35, "adaptive-stream")
    assert all(end - start <= 32 for start, end, _ in fits)
    assert np.corrcoef(found, truth)[0, 1] > 0.8 and 0.5 < found.sum() / truth.sum() < 1.5
    holding = sum(shots for *_, shots in fits)
    monkeypatch.setattr(adaptive, "_LEAST_FORESIGHT", 99)
    fits.clear()
    estimates(100, 35, "adaptive-stream")
    assert holding < 0.65 * sum(shots for *_, shots in fits)


def test_a_held_fit_moves_with_the_window_and_a_quiet_window_clears_all():
    recall, both = Recall(2, qubits=1), torch.arange(2)
    carry = recall.carry(both, 1)
    carry.values.fill_(1)
    recall.keep(both, carry, Verdict(torch.ones(2, 2), -torch.ones(5, 2)))
    recall.hold(both, torch.arange(4.0).view(1, 4, 1, 1).expand(-1, -1, 4, 2), range(3, 11))
    recall.open_window(torch.tensor([True, False]))
    assert recall.is_held.tolist() == [True, False] and recall.held_rates(both)[0, :, 0, 0].tolist() == [1.5, 2.5, 3, 3]
    for kept in (recall.carry(both, 1).values, *recall.verdict(both)):
        assert kept[..., 0].all() and not kept[..., 1].any()
