"""The tiered solver: matching, BP and a search, each for the shots that the one before leaves in doubt."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qptorch.base.stages import stage
from qptorch.base.tensors import CPU
from qptorch.base.transfers import to_device, to_host
from qptorch.solvers.confidence import HORIZON, confidence_of, within_range
from qptorch.solvers.kernels.cpp_sectors import NativeBatch, NativeTiers
from qptorch.solvers.kernels.interface import Answers, Evidence, TierOptions
from qptorch.solvers.kernels.selection import host_batch, native_osd_module, sector_kernel
from qptorch.solvers.matrices import Outcome, Problem
from qptorch.solvers.sectors import SplitModel
from qptorch.solvers.settings import TieredSettings
from qptorch.solvers.trellis import Trellis

# The gaps that send a shot on, in units of `doubt`: a base, and so much for each unit of distance. The later tiers gain
# exponentially in the distance over plain matching, and these keep its share of the failures to a few percent.
_MATCHING_DOUBT, _BELIEF_DOUBT = (1.55, 0.155), (0.89, 0.055)
# Off a graph BP needs longer, and OSD's rivals are about twice as dear as the cheapest ones.
_HYPERGRAPH_ITERATIONS, _HYPERGRAPH_DOUBT = 1.5, 2.25
_UNREST_TIMES_DOUBT = 5.0  # so `tiered` searches past 1.4 times the usual unrest, and `deep` past 0.7 times


class Tiers(NamedTuple):
    settings: TieredSettings
    backend: str
    threads: int
    committed: int | None  # corrections are found only if some are to be committed; the flips are the same either way
    gives_confidence: bool
    device: torch.device = CPU  # that runs BP

    def solve(self, problem: Problem, syndromes: Tensor, priors: Tensor) -> Outcome:
        """All is on the host, and no prior is above 1/2."""
        if trellis := self.trellis_of(problem):
            return self._solve_exactly(problem, trellis, syndromes.numpy(), priors.numpy())
        is_split = problem.split.suits(priors)
        if is_split.all() or not is_split.any():
            answers = self._answer(problem.split if is_split.all() else problem.whole, syndromes, priors)
        else:
            answers = self._blank(problem.split, len(syndromes))
            for model, chosen in ((problem.split, is_split), (problem.whole, ~is_split)):
                inputs = (_rows(values, np.flatnonzero(chosen)) for values in (syndromes, priors))
                for whole, part in zip(answers, self._answer(model, *inputs), strict=True):
                    if whole is not None:
                        whole[chosen] = part
        confidence = confidence_of(Evidence(*answers.evidence.T)) if self.gives_confidence else None
        arrays = answers.converged, answers.solved, answers.corrections, answers.flips, None, confidence
        return Outcome._make(None if each is None else torch.from_numpy(each) for each in arrays)

    def trellis_of(self, problem: Problem) -> Trellis | None:
        """Where logical errors join two boundaries of a graph, native matching is exact too, and far faster."""
        if problem.trellis and problem.graph.is_graphlike and (tiers := self._native(problem.whole)) and tiers.distance:
            return None
        return problem.trellis

    def _solve_exactly(self, problem: Problem, trellis: Trellis, syndromes: np.ndarray, priors: np.ndarray) -> Outcome:
        with stage("search"):
            errors, confidence = trellis.solve(syndromes, priors)
        corrections, explained = torch.from_numpy(errors), torch.from_numpy(problem.graph.explains(errors, syndromes))
        sure = torch.from_numpy(within_range(confidence)) if self.gives_confidence else None
        return Outcome(explained.clone(), explained, corrections, confidence=sure)

    def _blank(self, model: SplitModel, shots: int) -> Answers:
        return Answers.blank(shots, model.observables.checks, None if self.committed is None else model.graph.variables)

    def _answer(self, model: SplitModel, syndromes: Tensor, priors: Tensor) -> Answers:
        answers, tiers = self._blank(model, len(syndromes)), self._native(model)
        options = self._options(model, tiers.distance if tiers else 0)
        with stage("search"):
            host = host_batch(model, tiers, options, syndromes.contiguous().numpy(), priors.numpy(), answers)
            if isinstance(host, NativeBatch) and host.runs_bp and self.backend == "native":
                host.solve()
            elif len(in_doubt := host.start()):
                host.finish(*self._beliefs(model, syndromes, priors, in_doubt, options.iterations))
        return answers

    def _beliefs(
        self, model: SplitModel, syndromes: Tensor, priors: Tensor, shots: np.ndarray, iterations: int
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Each sector's ratios and costs. Priors that came from the device go back whole, to spare the host a copy."""
        is_staged = self.device != CPU and priors.is_pinned()
        priors = _rows(to_device(priors, self.device), shots) if is_staged else _rows(priors, shots)
        inputs = to_device(_rows(syndromes, shots), self.device), to_device(priors, self.device)
        with stage("bp"):
            beliefs = sector_kernel(model, self.backend, self.threads)(*inputs, iterations)
            arrays = [each.numpy() for each in to_host(*(values.contiguous() for both in beliefs for values in both))]
        return arrays[::2], arrays[1::2]

    def fixed(self, problem: Problem, priors: Tensor) -> Any:
        """The native solver of all shots that share priors [1, variables], of which none is above 1/2."""
        model = problem.split if problem.split.suits(priors).all() else problem.whole
        tiers = self._native(model)
        assert tiers is not None
        return tiers.fixed(self._options(model, tiers.distance), priors[0].contiguous().numpy())

    def _native(self, model: SplitModel) -> NativeTiers | None:
        module = native_osd_module(self.backend, self.device)
        committed = None if model.open_end is None else self.committed
        return None if module is None else NativeTiers(model, module, self.threads, committed)

    def _doubt(self, rule: tuple[float, float], distance: int) -> float:
        return self.settings.doubt * (rule[0] + rule[1] * distance)

    def _options(self, model: SplitModel, distance: int) -> TierOptions:
        settings = self.settings
        return TierOptions(
            matching_doubt=self._doubt(_MATCHING_DOUBT, distance),
            iterations=_iterations(model, settings.iterations),
            reach=settings.reach,
            doubt=self._doubt(_BELIEF_DOUBT, distance) if model.is_graphlike else settings.doubt * _HYPERGRAPH_DOUBT,
            unrest=_UNREST_TIMES_DOUBT / settings.doubt if settings.doubt else math.inf,
            horizon=HORIZON if self.gives_confidence else 0,
            trials=settings.trials,
            trial_iterations=_iterations(model, settings.trial_iterations),
            jitter=settings.jitter,
            enough=settings.margin if model.has_keys else math.inf,
        )


def _iterations(model: SplitModel, on_a_graph: int) -> int:
    return on_a_graph if model.is_graphlike else int(on_a_graph * _HYPERGRAPH_ITERATIONS)


def _rows(values: Tensor, chosen: np.ndarray) -> Tensor:
    """A row that all shots share stays as it is, and priors that a sensor laid out shots last stay so."""
    if len(values) in (1, len(chosen)):
        return values
    index = to_device(torch.from_numpy(chosen), values.device)
    return values.T.index_select(1, index).T if values.stride(0) == 1 else values.index_select(0, index)
