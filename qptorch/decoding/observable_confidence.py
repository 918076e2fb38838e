"""The confidence in each observable's prediction, whatever becomes of the others."""

import torch
from torch import Tensor

from qptorch.base.transfers import to_host
from qptorch.solvers.cache import CachedSolver
from qptorch.solvers.confidence import HORIZON
from qptorch.solvers.interface import Outcome, Problem
from qptorch.solvers.kernels.selection import parities


def observable_confidence(
    solver: CachedSolver, problem: Problem, syndromes: Tensor, priors: Tensor, joint: Outcome
) -> Tensor:
    """float32 [shots, observables]. The shots are solved again for each, as if it were the only one.

    None is lower than the confidence in all together. That also stands where the two answers differ.
    """
    assert joint.confidence is not None
    count = problem.matrices.observables.checks
    result, unsure = joint.confidence[:, None].repeat(1, count), (joint.confidence < HORIZON).nonzero()[:, 0]
    if count < 2 or not len(unsure):
        return result
    (priors,), flips = to_host(priors), _committed_flips(problem, joint)[unsure]
    syndromes, priors = syndromes[unsure], priors if len(priors) == 1 else priors[unsure]
    for index, matrices in enumerate(problem.matrices.by_observable):
        if not matrices.observables.edges:  # nothing in this window flips it
            result[:, index] = HORIZON
            continue
        alone = solver.solve(own := problem._replace(matrices=matrices), syndromes, priors)
        assert alone.confidence is not None
        agrees = _committed_flips(own, alone)[:, 0] == flips[:, index]
        result[unsure, index] = torch.maximum(result[unsure, index], alone.confidence * agrees)
    return result


def _committed_flips(problem: Problem, outcome: Outcome) -> Tensor:
    if problem.committed is None and outcome.flips is not None:
        return outcome.flips
    assert outcome.corrections is not None
    is_committed = torch.arange(outcome.corrections.shape[1], device="cpu") < (problem.committed or 1 << 62)
    return parities(problem.matrices.observables, outcome.corrections & is_committed)
