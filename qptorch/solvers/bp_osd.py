"""BP on the device, then post-processing on the host for the shots that did not converge."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qptorch.base.caching import kept_in
from qptorch.base.stages import stage
from qptorch.base.transfers import to_host
from qptorch.solvers.ensemble import joined, member_noise
from qptorch.solvers.interface import SMALLEST_PRIOR, Outcome, Problem, WindowSolver
from qptorch.solvers.kernels.cpp import NativeKernels
from qptorch.solvers.kernels.cpp_sectors import NativeTiers
from qptorch.solvers.kernels.selection import native_osd_module
from qptorch.solvers.ldpc_osd import ldpc_osd
from qptorch.solvers.matching import Matcher
from qptorch.solvers.settings import SolverSettings

_WEIGHT_JITTER = 0.6  # as a share of the noise on the LLRs
_LEAST_WEIGHT = 0.1  # noise never makes an error free


class BpOsdSolver(WindowSolver):
    gives_confidence, takes_device_priors = False, True

    def __init__(self, settings: SolverSettings) -> None:
        self.settings, self.bp, self.takes_parity = settings, settings.bp, settings.post == "greedy"
        self.explains_every_shot = settings.post != "none"
        self.limits_windows = settings.post not in ("none", "matching")

    def compile(self, problem: Problem) -> Callable[[Tensor, Tensor], Outcome]:
        return functools.partial(self._solve, problem)

    def _solve(self, problem: Problem, syndromes: Tensor, priors: Tensor) -> Outcome:
        beliefs = problem.hardware.run_bp(problem.matrices.graph, syndromes, priors, self.bp)
        llrs, corrections, converged, priors = to_host(*beliefs, priors)
        explained = converged.clone()
        if self.explains_every_shot and len(left := (~converged).nonzero()[:, 0]):
            inputs = (x if len(x) in (1, len(left)) else x[left] for x in (syndromes, priors, llrs))
            found = self._post_process(problem, *(each.contiguous().numpy() for each in inputs))
            for whole, part in zip((corrections, explained), found, strict=True):
                whole.index_copy_(0, left, torch.from_numpy(part))
        return Outcome(converged, explained, corrections, llrs=beliefs.llrs)

    def _post_process(
        self, problem: Problem, syndromes: np.ndarray, priors: np.ndarray, llrs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        graph, settings, (backend, device, threads) = problem.matrices.graph, self.settings, problem.hardware
        module: Any = native_osd_module(backend, device)
        weights = -np.log(np.maximum(priors, SMALLEST_PRIOR))  # as ldpc ranks candidates
        if settings.post == "greedy":
            weights += np.log(np.maximum(1 - priors, SMALLEST_PRIOR))

        def search(order: np.ndarray, own_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if settings.post == "matching":
                return kept_in(graph.compiled, Matcher, lambda: Matcher(graph))(syndromes, order)
            if module is None:
                return ldpc_osd(graph, settings, syndromes, priors, order)
            kernels = NativeKernels(graph, module, threads)
            return kernels.osd(syndromes, order, own_weights, settings.post, settings.osd_order, settings.reach)

        def attempt(order: np.ndarray, own_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            with stage("search"):
                return search(order, own_weights)

        best, explained = attempt(llrs, weights)
        if settings.trials == 1 or not graph.edges:
            return best, explained
        members, floor = [np.flatnonzero(best)], np.minimum(weights, _LEAST_WEIGHT)
        order, own_weights = np.empty_like(llrs), np.empty_like(weights)
        for member in range(1, settings.trials):
            noise = settings.jitter * member_noise(member, graph.variables)
            np.maximum(np.add(weights, _WEIGHT_JITTER * noise, out=own_weights), floor, out=own_weights)
            members.append(np.flatnonzero(attempt(np.add(llrs, noise, out=order), own_weights)[0]))
        if module is None:
            return joined(graph, members, weights, len(best)), explained
        return NativeTiers(problem.matrices.whole, module, threads).synthesise(members, weights, len(best)), explained
