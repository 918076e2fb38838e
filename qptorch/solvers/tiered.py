"""The tiered solver: matching, BP and a search, each for the shots that the one before leaves ambiguous."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qptorch.base import native
from qptorch.base.bits import ShotBits
from qptorch.base.stages import stage
from qptorch.base.tensors import CPU
from qptorch.base.transfers import to_device, to_host
from qptorch.solvers.confidence import HORIZON, confidence_of, within_range
from qptorch.solvers.interface import Hardware, Outcome, Problem, WindowSolver
from qptorch.solvers.kernels.cpp_sectors import NativeBatch, NativeTiers
from qptorch.solvers.kernels.interface import Answers, Evidence, TierOptions
from qptorch.solvers.kernels.selection import native_osd_module, sector_kernel
from qptorch.solvers.ldpc_tiers import LdpcBatch
from qptorch.solvers.sectors import SplitModel
from qptorch.solvers.trellis import Trellis

# The gaps that send a shot on, in units of `doubt`: a base, and so much for each unit of distance. The later tiers gain
# exponentially in the distance over plain matching, and these keep its share of the failures to a few percent.
_MATCHING_THRESHOLD, _BP_THRESHOLD = (1.55, 0.155), (0.89, 0.055)
# In a hypergraph BP needs longer, and OSD's complementary gap is about twice the true one.
_HYPERGRAPH_ITERATIONS, _HYPERGRAPH_THRESHOLD = 1.5, 2.25
_DISAGREEMENT_SCALE = 5.0  # so `tiered` searches past 1.4 times the usual, and `deep` past 0.7 times


class TieredSolver(WindowSolver):
    """Unless it `fuses`, BP is a step of its own on the CPU too, as it is beside a device. The results are the same."""

    explains_every_shot = limits_windows = True

    def __init__(self, settings: Any, fuses: bool = True) -> None:
        self.settings, self._fuses = settings, fuses

    def compile(self, problem: Problem) -> "Tiers":
        return Tiers(self.settings, problem, self.is_fused(problem.hardware))

    def bytes_per_shot(self, mechanisms: int, edges: int, backend: str) -> int:
        return 12 * mechanisms if backend == "native" else super().bytes_per_shot(mechanisms, edges, backend)

    def is_fused(self, hardware: Hardware) -> bool:
        return self._fuses and hardware.backend == "native"

    def hardware_for_few_shots(self, hardware: Hardware) -> Hardware:
        """The host's kernels solve them sooner than a device would answer."""
        return Hardware("native", CPU, hardware.threads) if hardware.device != CPU and native.kernels() else hardware


class Tiers:
    """Decodes one problem. It finds corrections only if some are to be committed, which changes no flip."""

    def __init__(self, settings: Any, problem: Problem, is_fused: bool) -> None:
        self.settings, self.is_fused = settings, is_fused
        self.matrices, self.hardware, self.committed, self.wants_confidence = problem
        self._last_shared: tuple[np.ndarray, SplitModel, Any] | None = None
        # Where logical errors join two boundaries of a graph, native matching is exact too, and far faster.
        tiers = self.matrices.trellis and self.matrices.graph.is_graphlike and self._native(self.matrices.whole)
        self._trellis = None if tiers and tiers.distance else self.matrices.trellis

    def __call__(self, syndromes: Tensor, priors: Tensor) -> Outcome:
        if self._trellis:
            return self._solve_exactly(self._trellis, ShotBits(syndromes, self.matrices.graph.checks), priors.numpy())
        if len(priors) == 1:
            answers = self._answer(*self.for_shared(priors), syndromes, priors)
        elif (is_split := self.matrices.split.suits(priors)).all() or not is_split.any():
            answers = self._answer(*self._solver(is_split.all()), syndromes, priors)
        else:
            answers = self._blank(len(syndromes))
            for splits in (True, False):
                fired, own = (_rows(values, np.flatnonzero(is_split == splits)) for values in (syndromes, priors))
                for whole, part in zip(answers, self._answer(*self._solver(splits), fired, own, False), strict=True):
                    if whole is not None:
                        whole[is_split == splits] = part
        evidence = Evidence(*answers.evidence.T) if self.wants_confidence else None
        confidence = evidence and self._confidence(evidence)
        arrays = answers.converged, answers.solved, answers.corrections, answers.flips, None, confidence
        return Outcome._make([*map(_as_tensor, arrays), evidence, _as_tensor(answers.complements)])

    def _confidence(self, evidence: Evidence) -> np.ndarray:
        return confidence_of(evidence)

    def for_shared(self, priors: Tensor) -> tuple[SplitModel, Any]:
        """The model that suits priors [1, mechanisms], and a native solver with their weights. The last is kept."""
        if not ((last := self._last_shared) and np.array_equal(last[0], priors.numpy()[0])):
            row = priors.numpy()[0].copy()
            last = self._last_shared = row, *self._solver(self.matrices.split.suits(priors).all(), row)
        return last[1:]

    def _solver(self, splits: Any, shared_priors: np.ndarray | None = None) -> tuple[SplitModel, Any]:
        tiers = self._native(model := self.matrices.split if splits else self.matrices.whole)
        return model, tiers and tiers.solver(self._options(model, tiers.distance), shared_priors)

    def _solve_exactly(self, trellis: Trellis, bits: ShotBits, priors: np.ndarray) -> Outcome:
        with stage("search"):
            errors, confidence, complements = self._exactly(trellis, syndromes := bits.dense().numpy(), priors)
        explained = torch.from_numpy(self.matrices.graph.explains(errors, syndromes))
        sure = torch.from_numpy(within_range(confidence)) if self.wants_confidence else None
        found = Outcome(explained.clone(), explained, torch.from_numpy(errors), confidence=sure)
        return found._replace(complements=_as_tensor(complements))

    def _exactly(self, trellis: Trellis, syndromes: np.ndarray, priors: np.ndarray) -> tuple[Any, ...]:
        """The errors, their confidence, and any complements."""
        return *trellis.solve(syndromes, priors), None

    def _blank(self, shots: int) -> Answers:
        mechanisms = None if self.committed is None else self.matrices.graph.variables
        return Answers.blank(shots, self.matrices.observables.checks, mechanisms, self.wants_confidence)

    def _answer(
        self, model: SplitModel, solver: Any, syndromes: Tensor, priors: Tensor, may_share: bool = True
    ) -> Answers:
        answers, fired = self._blank(len(syndromes)), ShotBits(syndromes, model.graph.checks).on_host()
        with stage("search"):
            if tiers := self._native(model):
                own = None if may_share and len(priors) == 1 else priors.numpy()
                host: Any = NativeBatch(tiers, solver, fired, own, answers)
            else:
                host = LdpcBatch(model, fired, priors.numpy(), answers)
            if self.is_fused:
                host.solve()
            elif len(ambiguous := host.start()):
                host.finish(*self._beliefs(model, syndromes, priors, ambiguous))
        return answers

    def _beliefs(
        self, model: SplitModel, syndromes: Tensor, priors: Tensor, shots: np.ndarray
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Each sector's LLRs and weights. Priors that came from the device go back whole, to spare the host a copy."""
        backend, device, threads = self.hardware
        is_staged = device != CPU and priors.is_pinned()
        priors = _rows(to_device(priors, device), shots) if is_staged else _rows(priors, shots)
        inputs = to_device(_rows(syndromes, shots), device), to_device(priors, device)
        with stage("bp"):
            beliefs = sector_kernel(model, backend, threads)(*inputs, iterations_for(model, self.settings.iterations))
            arrays = [each.numpy() for each in to_host(*(values.contiguous() for both in beliefs for values in both))]
        return arrays[::2], arrays[1::2]

    def _native(self, model: SplitModel) -> NativeTiers | None:
        backend, device, threads = self.hardware
        module, committed = native_osd_module(backend, device), None if model.open_end is None else self.committed
        return None if module is None else NativeTiers(model, module, threads, committed)

    def _threshold(self, rule: tuple[float, float], distance: int) -> float:
        return self.settings.doubt * (rule[0] + rule[1] * distance)

    def _options(self, model: SplitModel, distance: int) -> TierOptions:
        settings = self.settings
        return TierOptions(
            matching_threshold=self._threshold(_MATCHING_THRESHOLD, distance),
            iterations=iterations_for(model, settings.iterations),
            osd_llr_limit=settings.reach,
            bp_threshold=self._threshold(_BP_THRESHOLD, distance)
            if model.is_graphlike
            else settings.doubt * _HYPERGRAPH_THRESHOLD,
            disagreement_limit=_DISAGREEMENT_SCALE / settings.doubt if settings.doubt else math.inf,
            horizon=HORIZON if self.wants_confidence else 0,
            members=settings.trials,
            member_iterations=iterations_for(model, settings.trial_iterations),
            jitter=settings.jitter,
            enough_margin=settings.margin if model.has_keys else math.inf,
        )


def iterations_for(model: SplitModel, if_graphlike: int) -> int:
    return if_graphlike if model.is_graphlike else int(if_graphlike * _HYPERGRAPH_ITERATIONS)


def _as_tensor(array: Any) -> Tensor | None:
    return None if array is None else torch.from_numpy(array)


def _rows(values: Tensor, chosen: np.ndarray) -> Tensor:
    """A row that all shots share stays as it is, and priors that a sensor laid out shots last stay so."""
    if len(values) in (1, len(chosen)):
        return values
    index = to_device(torch.from_numpy(chosen), values.device)
    return values.T.index_select(1, index).T if values.stride(0) == 1 else values.index_select(0, index)
