"""BP on the device, then post-processing on the host for the shots that did not converge."""

from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from qptorch.base import limits, native
from qptorch.base.stages import stage
from qptorch.base.tensors import CPU
from qptorch.base.transfers import to_device, to_host
from qptorch.solvers.ensemble import joined, trial_noise
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.kernels.cpp import NativeKernels
from qptorch.solvers.kernels.cpp_sectors import NativeTiers
from qptorch.solvers.kernels.interface import Beliefs
from qptorch.solvers.kernels.selection import bp_kernel, native_osd_module, parities
from qptorch.solvers.ldpc_osd import ldpc_osd
from qptorch.solvers.matching import Matcher
from qptorch.solvers.matrices import Outcome, Problem
from qptorch.solvers.settings import AnySolver, SolverSettings, TieredSettings
from qptorch.solvers.tiered import Tiers

SMALLEST_PRIOR = 1e-30
_COST_JITTER = 0.6  # as a share of the noise on the ratios
_LEAST_COST = 0.1  # noise never makes an error free


class Engine(NamedTuple):
    """Takes syndromes [shots, checks] and priors [shots or 1, variables], already checked. It answers on the host."""

    settings: AnySolver
    backend: str
    device: torch.device = CPU  # that runs BP
    threads: int = 1
    gives_confidence: bool = False  # measuring it takes time, and changes no answer

    def off_device(self) -> Self:
        """For a few shots, which the host's kernels solve sooner than a device would answer."""
        is_able = self.device != CPU and isinstance(self.settings, TieredSettings) and native.kernels()
        return self._replace(backend="native", device=CPU) if is_able else self

    def require_fit(self, checks: int) -> None:
        if self.settings.post not in ("none", "matching"):
            limits.require_within(
                "the number of detectors in a window", checks, limits.WINDOW_DETECTORS, "use --window"
            )

    def bytes_per_shot(self, variables: int, edges: int) -> int:
        if isinstance(self.settings, TieredSettings) and self.backend == "native":
            return 12 * variables
        return 24 * variables + {"native": 0, "triton": 8, "torch": 40}[self.backend] * (edges + variables)

    def bytes_per_thread(self, variables: int, edges: int) -> int:
        return 64 * (edges + 5 * variables) if self.backend == "native" else 0

    def believe(self, graph: TannerGraph, syndromes: Tensor, priors: Tensor) -> Beliefs:
        """BP alone, whose results stay on the device."""
        inputs = to_device(syndromes, self.device), to_device(priors.float(), self.device)
        with stage("bp"):
            return bp_kernel(graph, self.backend, self.threads)(*inputs, self.settings.bp)

    def solve(self, problem: Problem, syndromes: Tensor, priors: Tensor, committed: int | None = None) -> Outcome:
        """The caller will use the corrections of the first `committed` variables, or with None only the observables."""
        syndromes, priors = to_host(syndromes, priors)
        if priors.numpy().max(initial=0) <= 0.5:
            return self._solve_unlikely(problem, syndromes, priors.float(), committed)
        # An error that is likelier than not is taken as present, and its absence as the error.
        likely = priors > 0.5
        syndromes = syndromes ^ parities(problem.graph, likely)
        found = self._solve_unlikely(problem, syndromes, torch.where(likely, 1 - priors, priors).float(), committed)
        return found._replace(
            corrections=None if found.corrections is None else found.corrections ^ likely,
            flips=None if found.flips is None else found.flips ^ parities(problem.observables, likely),
            llrs=None if found.llrs is None else torch.where(likely, -found.llrs, found.llrs),
        )

    def _solve_unlikely(self, problem: Problem, syndromes: Tensor, priors: Tensor, committed: int | None) -> Outcome:
        if isinstance(self.settings, TieredSettings):
            tiers = Tiers(self.settings, self.backend, self.threads, committed, self.gives_confidence, self.device)
            return tiers.solve(problem, syndromes, priors)
        llrs, corrections, converged = to_host(*self.believe(problem.graph, syndromes, priors))
        explained = converged.clone()
        if self.settings.post != "none" and len(left := (~converged).nonzero()[:, 0]):
            inputs = (x if len(x) in (1, len(left)) else x[left] for x in (syndromes, priors, llrs))
            with stage("search"):
                found = self._post_process(problem, *(each.contiguous().numpy() for each in inputs))
            for whole, part in zip((corrections, explained), found, strict=True):
                whole.index_copy_(0, left, torch.from_numpy(part))
        return Outcome(converged, explained, corrections, llrs=llrs)

    def _post_process(
        self, problem: Problem, syndromes: np.ndarray, priors: np.ndarray, llrs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        graph, settings = problem.graph, self.settings
        assert isinstance(settings, SolverSettings)
        module: Any = native_osd_module(self.backend, self.device)
        costs = -np.log(np.maximum(priors, SMALLEST_PRIOR))  # as ldpc ranks candidates
        if settings.post == "greedy":
            costs += np.log(np.maximum(1 - priors, SMALLEST_PRIOR))
        if settings.post == "matching" and "matcher" not in graph.compiled:
            graph.compiled["matcher"] = Matcher(graph)

        def attempt(ratios: np.ndarray, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if settings.post == "matching":
                return graph.compiled["matcher"](syndromes, ratios)
            if module is None:
                return ldpc_osd(graph, settings, syndromes, priors, ratios)
            kernels = NativeKernels(graph, module, self.threads)
            return kernels.osd(syndromes, ratios, prices, settings.post, settings.osd_order, settings.reach)

        best, explained = attempt(llrs, costs)
        if settings.trials == 1 or not graph.edges:
            return best, explained
        trials, floor = [np.flatnonzero(best)], np.minimum(costs, _LEAST_COST)
        ratios, prices = np.empty_like(llrs), np.empty_like(costs)
        for trial in range(1, settings.trials):
            noise = settings.jitter * trial_noise(trial, graph.variables)
            np.maximum(np.add(costs, _COST_JITTER * noise, out=prices), floor, out=prices)
            trials.append(np.flatnonzero(attempt(np.add(llrs, noise, out=ratios), prices)[0]))
        if module is None:
            return joined(graph, trials, costs, len(best)), explained
        return NativeTiers(problem.whole, module, self.threads).elect(trials, costs, len(best)), explained
