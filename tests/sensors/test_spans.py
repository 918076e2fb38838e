"""Which cycles the adaptive sensor fits, and what it recalls of the others."""

import itertools

import numpy as np
import pytest
import torch
from problems import burst, model_of, needs_native, struck

import qptorch
from qptorch.sensors.adaptive import sensor, sliding
from qptorch.sensors.adaptive.fit import BurstFit
from qptorch.sensors.adaptive.model_selection import CANDIDATE_KINDS, KindScores
from qptorch.sensors.adaptive.site_model import SiteModel
from qptorch.sensors.adaptive.sliding import Recall
from qptorch.sensors.learned.network import SyndromeNetwork
from qptorch.solvers.cache import CachedSolver

pytestmark = needs_native


@pytest.fixture
def fits(monkeypatch):
    """The first cycle, the end and the shots of each."""
    fit, spans = BurstFit.fitted, []

    def watched(self, network, span, seen, *others, **options):
        spans.append((span.window.start, span.window.end, len(seen.detections)))
        return fit(self, network, span, seen, *others, **options)

    monkeypatch.setattr(BurstFit, "fitted", watched)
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
    monkeypatch.setattr(sensor, "_STRETCH", 400)
    whole = estimates(400, 170, "adaptive")[0]
    assert np.abs(found - whole)[170:230].sum() < 0.1 * whole.sum() and abs(found.argmax() - truth.argmax()) < 6


def test_a_stream_fits_every_other_window_of_a_burst_and_follows_it(fits, monkeypatch):
    found, truth = estimates(100, 35, "adaptive-stream")
    assert all(end - start <= 32 for start, end, _ in fits)
    assert np.corrcoef(found, truth)[0, 1] > 0.8 and 0.5 < found.sum() / truth.sum() < 1.5
    holding = sum(shots for *_, shots in fits)
    monkeypatch.setattr(sliding, "_LEAST_FORESIGHT", 99)
    fits.clear()
    estimates(100, 35, "adaptive-stream")
    assert holding < 0.65 * sum(shots for *_, shots in fits)


def test_a_held_fit_moves_with_the_window_and_a_quiet_window_clears_all():
    recall, both = Recall(2, carry_shape=(1, 3, 2)), torch.arange(2)
    carry = recall.carry(both, 1)
    carry.values.fill_(1)
    recall.keep(both, carry, KindScores(torch.ones(2, 2), -torch.ones(5, 2)))
    recall.hold(both, torch.arange(4.0).view(1, 4, 1, 1).expand(-1, -1, 4, 2), range(3, 11))
    recall.open_window(torch.tensor([True, False]))
    assert recall.is_held.tolist() == [True, False] and recall.held_rates(both)[0, :, 0, 0].tolist() == [1.5, 2.5, 3, 3]
    for kept in (recall.carry(both, 1).values, *recall.scores(both)):
        assert kept[..., 0].all() and not kept[..., 1].any()


def test_each_window_takes_up_the_filters_that_the_last_one_left(monkeypatch):
    first_rates, carries = SiteModel.first_rates, []

    def watched(*arguments):
        before, rates = arguments[4].values.clone(), first_rates(*arguments)
        carries.append((before, arguments[4].values.clone()))
        return rates

    monkeypatch.setattr(SiteModel, "first_rates", watched)
    model = model_of("surface3", 70)
    detections = qptorch.sample(model, burst(model, peak=4e-5, decay_us=1e3), shots=1, seed=1).detections
    qptorch.Decoder(model, "adaptive-stream", sensor={"checkpoint": "version-2"}).decode_batch(detections)
    assert len(carries) > 4 and carries[-1][0].abs().max() > 1
    assert all(torch.equal(left, taken) for (_, left), (taken, _) in itertools.pairwise(carries))


@pytest.mark.parametrize("weights", ["shared", "version-2"])
def test_the_solver_gets_the_priors_of_the_reported_estimate(weights, monkeypatch):
    model, _, detections, _ = struck("surface3", 12, 1, peak=2e-5)
    solve, forward, used = CachedSolver.solve, SyndromeNetwork.forward, []

    def without_leakage(*inputs):
        """It is reported as gate error, which also hits the leaked qubit."""
        (outputs := forward(*inputs)).rates[CANDIDATE_KINDS.index("leakage")] = 0
        return outputs

    monkeypatch.setattr(SyndromeNetwork, "forward", without_leakage)
    monkeypatch.setattr(CachedSolver, "solve", lambda *x: used.append(x[3]) or solve(*x))
    result = qptorch.Decoder(model, sensor={"checkpoint": weights}).decode_detailed(detections)
    noise = {kind: values[0] for kind, values in result.noise.items()}
    implied = model.priors(
        qptorch.Field(result.density[0], t_us=model.t_us, xy_mm=model.xy_mm, noise=noise), parity=True
    )
    assert implied.sum() > 3 * model.priors().sum() and (used[0][0] - implied).abs().sum() < 0.05 * implied.sum()
