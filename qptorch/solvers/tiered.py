"""The tiered solver: a cheap pass over the observables' sector, and a search only where its answer is in doubt."""

import math

import numpy as np
import torch
from torch import Tensor

from qptorch.base.tensors import CPU, rows_on_host
from qptorch.solvers.kernels.interface import FirstTierOptions, SearchOptions, SectorAnswer
from qptorch.solvers.kernels.selection import host_tiers, parities, sector_kernel
from qptorch.solvers.problem import Outcome
from qptorch.solvers.sectors import SplitModel
from qptorch.solvers.settings import TieredSettings

# Off a graph, BP needs longer and the first tier's rivals are further from the cheapest ones.
_HYPERGRAPH_ITERATIONS, _HYPERGRAPH_DOUBT = 4 / 3, 2.25
_TRIAL_REACH = 0.7  # of the first tier's
_ALL_COMMITTED = 2**31 - 1
_LARGEST_GAP = 25.0
# From a logistic regression on simulated surface, colour and bicycle codes, quiet and struck, and on a Sycamore run.
_GAP_WEIGHT, _SEARCHED_GAP_WEIGHT = 0.54, 0.125
_MARGIN_WEIGHT, _DISPUTE_WEIGHT, _LEAST_WEIGHT = 0.76, 0.185, 0.04


def solve_in_tiers(
    model: SplitModel,
    syndromes: Tensor,
    priors: Tensor,
    settings: TieredSettings,
    backend: str,
    threads: int,
    committed: int | None,
) -> Outcome:
    """Corrections are found only if some are to be `committed`; the flips are the same either way."""
    device, shots, hypergraph = syndromes.device, len(syndromes), not model.is_graphlike
    iterations = round(settings.iterations * _HYPERGRAPH_ITERATIONS**hypergraph)
    beliefs = sector_kernel(model, backend, threads)(syndromes, priors, iterations)
    host, fired = host_tiers(model, backend, device, threads), rows_on_host(syndromes)
    limit = _ALL_COMMITTED if committed is None or model.open_end is None else committed
    options = FirstTierOptions(settings.reach, settings.doubt * _HYPERGRAPH_DOUBT**hypergraph, limit)

    def first_tier(side: int, chosen: np.ndarray | None = None) -> SectorAnswer:
        ratios, costs = (rows_on_host(values, chosen) for values in beliefs[side])
        return host.solve(side, fired if chosen is None else fired[chosen], ratios, costs, options)

    keyed = [side for side, sector in enumerate(model.sectors) if sector.keys.any()]
    answers = {side: first_tier(side) for side in keyed or range(len(model.sectors))}
    _, disputes, gaps, converged, solved = map(list, zip(*answers.values(), strict=True))
    converged, solved, disputed = np.all(converged, 0), np.all(solved, 0), np.any(disputes, 0)
    if not keyed:  # without observables there are no rivals, and any error that BP missed is in doubt
        disputed[~converged & solved] = True

    margins, corrections = np.full(shots, np.inf, np.float32), np.zeros((0, model.graph.variables), bool)
    later = np.flatnonzero(disputed.any(1)) if committed is None else np.arange(shots)
    if len(later):
        chosen = []
        for side in range(len(model.sectors)):
            if side in answers:
                chosen.append(answers[side].chosen[later])
            else:
                chosen.append((answer := first_tier(side, later)).chosen)
                solved[later] &= answer.solved
        enough = settings.margin if keyed else math.inf
        reach = settings.reach * _TRIAL_REACH
        search = SearchOptions(settings.trials, settings.trial_iterations, settings.jitter, reach, enough)
        own_priors = rows_on_host(priors.float(), None if len(priors) == 1 else later)
        corrections, margins[later] = host.search(chosen, own_priors, disputed[later], search)

    found = {"corrections": torch.from_numpy(corrections)}
    if committed is None:
        flips = torch.zeros(shots, model.observables.checks, dtype=torch.bool, device=CPU)
        for side in keyed:
            flips ^= parities(model.sectors[side].observables, torch.from_numpy(answers[side].chosen))
        flips.numpy()[later] = parities(model.observables, found["corrections"]).numpy()
        found = {"flips": flips}
    found["confidence"] = torch.from_numpy(_confidence(np.min(gaps, 0), margins, disputed.sum(1)))
    flags = (torch.from_numpy(each).to(device) for each in (converged, solved))
    return Outcome(*flags, **{name: values.to(device) for name, values in found.items()})


def _confidence(gaps: np.ndarray, margins: np.ndarray, disputes: np.ndarray) -> np.ndarray:
    """A wide dispute hides many errors of nearly equal cost, so there a margin says less."""
    gaps, weights = gaps.clip(max=_LARGEST_GAP), (_MARGIN_WEIGHT - _DISPUTE_WEIGHT * np.log(disputes.clip(min=4)))
    searched = _SEARCHED_GAP_WEIGHT * gaps + weights.clip(min=_LEAST_WEIGHT) * margins.clip(0, _LARGEST_GAP)
    return np.where(np.isfinite(margins), searched, _GAP_WEIGHT * gaps).astype(np.float32)
