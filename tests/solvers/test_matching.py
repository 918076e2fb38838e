"""The matching tier alone, against brute force and PyMatching."""

import numpy as np
import pymatching
import pytest
import scipy.sparse
import scipy.special
from problems import all_errors, needs_native

from qptorch.base import native
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.kernels.cpp_sectors import NativeBatch, NativeTiers
from qptorch.solvers.kernels.interface import Answers, TierOptions
from qptorch.solvers.sectors import SplitModel

pytestmark = needs_native
SETTLING = TierOptions(0, 1, 0, 0, 0, horizon=200.0, members=1, member_iterations=1, jitter=0, enough_margin=0)


def matched(checks, observables, costs, syndromes, instruction_set=None):
    """Corrections and gaps. The costs are multiples of 1/64, which matching does not round."""
    model = SplitModel(TannerGraph(checks), TannerGraph(observables), whole=True)
    answers = Answers.blank(len(syndromes), model.observables.checks, model.graph.variables)
    tiers = NativeTiers(model, native.load(instruction_set) if instruction_set else native.kernels())
    priors = scipy.special.expit(-np.atleast_2d(costs)).astype(np.float32)
    shared, own = (priors[0], None) if len(priors) == 1 else (None, priors)
    batch = NativeBatch(tiers, tiers.solver(SETTLING, shared), np.ascontiguousarray(syndromes), own, answers)
    assert not len(batch.start())
    assert answers.solved.all() and model.graph.explains(answers.corrections, syndromes).all()
    return answers.corrections, answers.evidence[:, 0]


def incidence(ends, nodes):
    """A negative end is the boundary."""
    edges, sides = np.nonzero(ends >= 0)
    return scipy.sparse.csr_array((np.ones(len(edges), int), (ends[edges, sides], edges)), (nodes, len(ends)))


@pytest.mark.parametrize("on_boundary", [True, False])
@pytest.mark.parametrize("shared", [True, False])
def test_the_answer_is_the_cheapest_and_the_gap_is_never_above_the_true_one(on_boundary, shared):
    errors, tight = all_errors(13), []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        nodes, count = rng.integers(3, 9), rng.integers(1, 4)
        ends = np.array([rng.choice(np.arange(-1 - seed % 2, nodes), 2, replace=False) for _ in range(13)])
        checks = incidence(ends, nodes).toarray()
        observables = (rng.random((count, 13)) < 0.4) & ((ends < 0).any(1) | (not on_boundary))
        observables = (observables + (rng.random((count, nodes)) < 0.5) @ checks) % 2  # the same, in another gauge
        observables[0, 0] |= not observables.any()
        costs = rng.integers(1, [4, 12][seed % 2], (1 if shared else 20, 13)) / 2
        syndromes = (rng.random((20, 13)) < 0.4) @ checks.T % 2 == 1
        corrections, gaps = matched(checks, observables, costs, syndromes)
        fired, flipped = errors @ checks.T % 2, errors @ observables.T % 2
        for syndrome, own, found, gap in zip(
            syndromes, np.broadcast_to(costs, (20, 13)), corrections, gaps, strict=True
        ):
            fits, prices = (fired == syndrome).all(1), errors @ own
            rivals = fits & (flipped != observables @ found % 2).any(1)
            true_gap = prices[rivals].min(initial=np.inf) - found @ own
            assert found @ own == prices[fits].min() and gap <= true_gap
            tight.append(gap == true_gap)
    assert np.mean(tight) == 1 if on_boundary else 0.4 < np.mean(tight) < 1


@pytest.mark.parametrize("instruction_set", native.instruction_sets())
@pytest.mark.parametrize(("spread", "rate"), [(1, 0.1), (3, 0.3), (400, 0.05), (400, 0.5)])
def test_costs_and_gaps_on_a_lattice_are_pymatchings(spread, rate, instruction_set):
    rng, grid = np.random.default_rng(spread), np.arange(7 * 6 * 5).reshape(7, 6, 5)
    pairs = [(grid[1:], grid[:-1]), (grid[:, 1:], grid[:, :-1]), (grid[..., 1:], grid[..., :-1])]
    pairs += [(grid[1:, 1:], grid[:-1, :-1]), (grid[-1], -1 + 0 * grid[0]), (grid[0], -1 + 0 * grid[0])]
    ends = np.concatenate([np.stack([a.ravel(), b.ravel()], 1) for a, b in pairs])
    checks, observable = incidence(ends, grid.size), np.arange(len(ends))[None] >= len(ends) - grid[0].size
    costs = rng.integers(1, spread + 1, (40, len(ends))) / (64 if spread > 64 else 1)
    syndromes = (checks @ (rng.random(costs.shape) < rate).T).T % 2 == 1
    corrections, gaps = matched(checks, observable, costs, syndromes, instruction_set)
    both = scipy.sparse.csc_matrix(scipy.sparse.vstack([checks, observable.astype(int)]))
    for own, syndrome, found, gap in zip(costs, syndromes, corrections, gaps, strict=True):
        peer = pymatching.Matching.from_check_matrix(both, weights=own)
        low, high = sorted(peer.decode([*syndrome, flip], return_weight=True)[1] for flip in (0, 1))
        assert (found @ own, gap) == pytest.approx((low, high - low), abs=1e-3)
