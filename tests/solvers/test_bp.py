import itertools

import ldpc
import numpy as np
import pytest
import torch
from problems import all_errors, random_code

from qptorch.base import native
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.kernels.cpp import NativeKernels
from qptorch.solvers.kernels.interface import BpOptions
from qptorch.solvers.kernels.portable import TorchBp

KERNELS = ["torch", *native.instruction_sets()]
VARIANTS = list(itertools.product([False, True], [0.0, 0.7], ["last", "mean", "highest"]))


def kernel(name, matrix):
    graph = TannerGraph(matrix)
    return TorchBp(graph) if name == "torch" else NativeKernels(graph, native.load(name), 2)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("scale", [0.0, 0.7])
def test_posteriors_match_ldpc(name, scale):
    matrix, priors, syndromes = random_code(1, density=0.25)
    ours = kernel(name, matrix)(syndromes, priors, BpOptions(8, min_sum_scale=scale))
    rule = {"bp_method": "minimum_sum", "ms_scaling_factor": scale} if scale else {"bp_method": "product_sum"}
    for shot, syndrome in enumerate(syndromes.numpy().astype(np.uint8)):
        theirs = ldpc.BpDecoder(matrix, error_channel=priors[shot].tolist(), max_iter=8, **rule)
        theirs.decode(syndrome)
        assert theirs.converge == ours.converged[shot]
        np.testing.assert_allclose(ours.llrs[shot], theirs.log_prob_ratios, atol=5e-3)


@pytest.mark.parametrize("layered", [False, True])
def test_marginals_are_exact_on_a_tree(layered):
    matrix = np.array([[1, 1, 1, 0, 0, 0, 0], [0, 0, 1, 1, 1, 0, 0], [0, 0, 0, 0, 1, 1, 1]])
    priors, syndrome, errors = np.linspace(0.05, 0.4, 7), np.array([1, 0, 1]), all_errors(7)
    weights = np.where(errors, priors, 1 - priors).prod(1) * (errors @ matrix.T % 2 == syndrome).all(1)
    inputs = torch.tensor(syndrome[None] == 1), torch.tensor(priors[None]), BpOptions(6, layered)
    llrs = kernel("torch", matrix)(*inputs, stop=False).llrs
    np.testing.assert_allclose(torch.sigmoid(-llrs[0]), weights @ errors / weights.sum(), rtol=1e-9)


@pytest.mark.parametrize("name", KERNELS[1:])
@pytest.mark.parametrize("variant", VARIANTS)
def test_every_instruction_set_matches_torch(name, variant):
    matrix, priors, syndromes = random_code(2, shots=37)
    ours, reference = (kernel(each, matrix)(syndromes, priors, BpOptions(5, *variant)) for each in (name, "torch"))
    assert torch.equal(ours.converged, reference.converged) and torch.equal(ours.decisions, reference.decisions)
    np.testing.assert_allclose(ours.llrs.sigmoid(), reference.llrs.sigmoid(), atol=1e-4)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("variant", VARIANTS[::2])
def test_extreme_priors_and_many_iterations_stay_finite(name, variant):
    matrix, _, syndromes = random_code(3)
    priors = np.random.default_rng(0).choice(np.float32([0, 1e-38, 1e-9, 0.5, 0.9, 1]), (len(syndromes), 30))
    beliefs = kernel(name, matrix)(
        syndromes, torch.from_numpy(priors), BpOptions(60 if name == "torch" else 2000, *variant)
    )
    assert beliefs.llrs.isfinite().all() and not beliefs.converged.all()
