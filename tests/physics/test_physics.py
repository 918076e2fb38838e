import numpy as np
import pytest
import scipy.integrate
import scipy.special
import torch
from problems import model_of, needs_native

import qptorch
from qptorch.base import native
from qptorch.physics import g4cmp, muon
from qptorch.physics.bursts import SHAPES, synthetic_burst
from qptorch.physics.chip import Chip, evolve
from qptorch.physics.coherence import Transmon
from qptorch.physics.diffusion import Diffusion
from qptorch.physics.lambert import lambert_w_of_exp
from qptorch.physics.muon import surrogate_strike

LOGS = torch.linspace(-18, -9, 7, dtype=torch.float64)


def test_lambert_w_matches_scipy():
    y = torch.linspace(2, 120, 50, dtype=torch.float64)
    np.testing.assert_allclose(lambert_w_of_exp(y), scipy.special.wrightomega(y.numpy()), rtol=1e-12)


def test_t1_and_the_pauli_twirl_follow_the_textbook_formulas():
    t1, t2 = Transmon().coherence_times_us(LOGS)
    np.testing.assert_allclose(1e6 / t1, 4.298e10 * LOGS.exp() + 1e4, rtol=1e-3)
    p_x, p_z = Transmon().pauli_probabilities(LOGS, 0.735)
    np.testing.assert_allclose(p_x, (1 - (-0.735 / t1).exp()) / 4, rtol=1e-9)
    np.testing.assert_allclose(p_z, (1 - (-0.735 / t2).exp()) / 2 - p_x, rtol=1e-8)


def test_p_z_does_not_cancel_in_float32():
    single, double = (Transmon().pauli_probabilities(logs, 0.025)[1] for logs in (LOGS.float(), LOGS))
    np.testing.assert_allclose(single, double, rtol=1e-4)


def test_both_inverses_undo_psi_and_gradients_check():
    transmon, logs = Transmon(), LOGS[:-1].clone().requires_grad_()
    p_x, p_z = transmon.pauli_probabilities(logs, 0.034)
    for density in (transmon.density_from_x(p_x, 0.034), transmon.density_from_z(p_z, 0.034)):
        np.testing.assert_allclose(density.detach(), logs.exp().detach(), rtol=1e-6)
        np.testing.assert_allclose(torch.autograd.grad(density.log().sum(), logs, retain_graph=True)[0], 1, rtol=1e-4)
    assert torch.autograd.gradcheck(lambda z: torch.stack(transmon.pauli_probabilities(z, 0.5)).log(), logs)


@pytest.mark.parametrize(("kappa", "trapping"), [(0.1, 0.0), (0.7, 0.5), (5.0, 0.05)])
def test_diffusion_stays_positive_over_the_whole_search_space(kappa, trapping):
    diffusion = Diffusion(model_of("surface3", 2).xy_mm, trapping=trapping)
    matrix = diffusion.matrix(kappa, 1.023).toarray()
    assert matrix.min() >= 0 and matrix.sum(1).max() <= 1 + 1e-12
    np.testing.assert_allclose(diffusion(torch.eye(17, dtype=torch.float64), kappa, 1.023), matrix, atol=1e-12)


def test_strikes_repeat_with_their_seed_and_decay_at_the_trapping_rate():
    strike = qptorch.muon_strike(3, onset_us=10, xy_mm=(5, -8))
    assert strike.digest() == qptorch.muon_strike(3, onset_us=10, xy_mm=(5, -8)).digest()
    assert strike.digest() != qptorch.muon_strike(4, onset_us=10, xy_mm=(5, -8)).digest()
    excess = strike.density - 1e-8
    row, column = np.unravel_index(excess[30].argmax(), excess[30].shape)
    assert not excess[:11].any() and np.hypot(strike.x_mm[column] - 5, strike.y_mm[row] + 8) < 1.5
    assert excess[80].sum() / excess[60].sum() == pytest.approx(np.exp(-1), rel=0.02)


def test_deposits_are_landau_like():
    deposits = [muon.draw_track(np.random.default_rng(seed), 40)[2] for seed in range(300)]
    assert 165 < np.median(deposits) < 240 and np.mean(deposits) > np.median(deposits)


@pytest.mark.parametrize("shape", SHAPES)
def test_synthetic_bursts_start_quiet_and_show(shape):
    model = model_of("surface5", 30)
    density = synthetic_burst(shape, 1, model.t_us, model.xy_mm).density
    assert (density[0] == 1e-8).all() and density.max() > 1e-7


def test_hits_on_the_top_face_become_density(tmp_path):
    def hit(event, z):
        return f"0,{event},1,phononL,1,0,0,0,0,0.000764,1000,0.005,-0.01,{z},200"

    header = ",".join(g4cmp.HEADER)
    (tmp_path / "hits.csv").write_text(
        "\n".join([header, hit(0, 2.625e-4), hit(0, -2.625e-4), header, hit(1, 2.625e-4)])
    )
    fields = g4cmp.fields_from_hits(tmp_path / "hits.csv", duration_us=5)
    assert list(fields) == [(0, 0), (0, 1)] and fields[0, 0].digest() == fields[0, 1].digest()
    assert (fields[0, 0].density[1] - 1e-8).max() == pytest.approx(1000 * 4 / (4e6 * 1000), rel=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_a_strike_at_some_sites_is_the_whole_chips_there(seed):
    sites = np.r_[np.random.default_rng(seed).uniform(-20, 20, (30, 2)), [[-20, 20], [0.625, 0.625]]]
    whole, local = (surrogate_strike(seed, 30, 1.5, None, None, Chip(), None, sites_mm=each) for each in (None, sites))
    assert local.density == pytest.approx(whole.at(whole.t_us, sites), rel=1e-9, abs=0)


def test_density_follows_its_equation():
    injection = np.random.default_rng(0).uniform(0, 2e-4, (20, 1))
    exact = scipy.integrate.solve_ivp(
        lambda t, x: injection[int(t)] - 100 * x**2 - 0.05 * x, (0, 19), [0], t_eval=range(20), max_step=0.02
    )
    assert evolve(injection)[1:, 0] == pytest.approx(exact.y[0, 1:], rel=0.04)


@needs_native
def test_the_density_is_the_same_without_the_kernels(monkeypatch):
    injection = np.random.default_rng(0).uniform(0, 2e-4, (7, 5, 9)).T
    compiled = evolve(injection)
    monkeypatch.setattr(native, "kernels", lambda: None)
    assert np.array_equal(evolve(injection), compiled) and compiled.max() > 1e-4
