"""BP in plain torch: any device, any float type, and differentiable. Messages are log-likelihood ratios."""

import math

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from qptorch.base.caching import kept_in
from qptorch.base.interrupts import check_interrupt
from qptorch.base.sparse import SparseOperator
from qptorch.base.tensors import CPU, Constant, pad_shots
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.kernels.interface import (
    MAX_MEAN,
    MESSAGE_LIMIT,
    POSTERIOR_LIMIT,
    SYNC_INTERVAL,
    Beliefs,
    BpOptions,
)

_SMALLEST = 2 * math.exp(-MESSAGE_LIMIT)  # phi(MESSAGE_LIMIT)
_GROUP_CHECKS = 512  # keeps the temporaries of an update small beside the messages


class CheckGroup:
    """Checks that are updated together, padded to one degree."""

    def __init__(self, graph: TannerGraph, checks: np.ndarray) -> None:
        rows = graph.matrix[checks]
        degrees = np.diff(rows.indptr)
        real = np.arange(max(degrees.max(), 1)) < degrees[:, None]
        variables = np.zeros(real.shape, np.int64)
        variables[real] = rows.indices
        touched, local = np.unique(rows.indices.astype(np.int64), return_inverse=True)
        sums = scipy.sparse.coo_array((np.ones(rows.nnz), (local, np.flatnonzero(real))), (len(touched), real.size))
        self.checks, self.variables, self.touched = Constant(checks), Constant(variables), Constant(touched)
        self.real, self.sums = Constant(real[..., None]), SparseOperator(sums)

    def renew(
        self, llrs: Tensor, messages: Tensor | float, fired: Tensor, min_sum_scale: float, limit: float = MESSAGE_LIMIT
    ) -> Tensor:
        """New check-to-variable messages [checks, degree, shots]."""
        device = llrs.device
        incoming = torch.where(self.real.on(device), llrs[self.variables.on(device)] - messages, POSTERIOR_LIMIT)
        negative = incoming < 0
        flipped = negative ^ (fired[self.checks.on(device)] ^ (negative.sum(1) % 2 == 1))[:, None]
        size = _others_minimum(incoming.abs()) * min_sum_scale if min_sum_scale else _others_phi(incoming.abs())
        size = size.clamp(max=limit)
        return torch.where(flipped, -size, size)

    def add(self, llrs: Tensor, messages: Tensor) -> Tensor:
        touched = self.touched.on(llrs.device)
        updated = (llrs[touched] + self.sums(messages.flatten(0, 1))).clamp(-POSTERIOR_LIMIT, POSTERIOR_LIMIT)
        return (llrs.clone() if updated.requires_grad else llrs).index_copy_(0, touched, updated)


def check_groups(graph: TannerGraph, checks: np.ndarray) -> list[CheckGroup]:
    return [CheckGroup(graph, checks[i : i + _GROUP_CHECKS]) for i in range(0, len(checks), _GROUP_CHECKS)]


def _phi(x: Tensor) -> Tensor:
    """-log tanh(x / 2), which is its own inverse."""
    return torch.log1p(2 / torch.expm1(x.clamp(_SMALLEST, 1.4 * MESSAGE_LIMIT)))


def _others_phi(sizes: Tensor) -> Tensor:
    # Sums from both ends: subtracting an edge's own term from the total would cancel.
    terms, pad = _phi(sizes), torch.nn.functional.pad
    before = pad(terms[:, :-1], (0, 0, 1, 0)).cumsum(1)
    after = pad(terms[:, 1:], (0, 0, 0, 1)).flip(1).cumsum(1).flip(1)
    return _phi(before + after)


def _others_minimum(sizes: Tensor) -> Tensor:
    least, place = sizes.min(1, keepdim=True)
    second = sizes.scatter(1, place, POSTERIOR_LIMIT).amin(1, keepdim=True)
    return torch.where(sizes == least, second, least)


class TorchBp:
    def __init__(self, graph: TannerGraph) -> None:
        self.graph = graph

    def _groups(self, layered: bool) -> list[CheckGroup]:
        graph = self.graph

        def build() -> list[CheckGroup]:
            layers = graph.colours if layered else np.zeros(graph.checks, int)
            members = [np.flatnonzero(layers == layer) for layer in np.unique(layers) if graph.edges]
            return [group for checks in members for group in check_groups(graph, checks)]

        return kept_in(graph.compiled, ("torch", layered), build)

    def __call__(self, syndromes: Tensor, priors: Tensor, options: BpOptions, *, stop: bool = True) -> Beliefs:
        """Without `stop`, every shot runs all the iterations, so the LLRs are smooth in the priors."""
        shots, groups = len(syndromes), self._groups(options.layered)
        fired = pad_shots(syndromes.T).contiguous()
        prior_llrs = llrs_of(pad_shots(priors.expand(shots, -1).T).contiguous())
        llrs, kept, summary = prior_llrs, prior_llrs, torch.zeros_like(prior_llrs)
        messages: list[Tensor | float] = [0.0] * len(groups)
        converged = fired.new_zeros(fired.shape[1])
        counts = prior_llrs.new_zeros(fired.shape[1])
        for iteration in range(1, options.iterations + 1):
            check_interrupt()
            renewed = (llrs if options.layered else prior_llrs).clone()
            for index, group in enumerate(groups):
                previous = messages[index]
                new = group.renew(renewed if options.layered else llrs, previous, fired, options.min_sum_scale)
                renewed = group.add(renewed, new - previous if options.layered else new)
                messages[index] = new
            llrs, running = renewed, ~(converged & stop)
            kept, counts = torch.where(running, llrs, kept), counts + running
            if options.summary == "mean":
                summary = summary + torch.sigmoid(-llrs) * running
            elif options.summary == "highest":
                summary = kept if iteration == 1 else torch.minimum(summary, kept)
            converged = ((self.graph.operator((kept < 0).float()) % 2 == 1) == fired).all(0)
            looks = stop and iteration < options.iterations and (fired.device == CPU or iteration % SYNC_INTERVAL == 0)
            if looks and converged.all():
                break
        reported = reported_llrs(options, kept, summary, counts)
        return Beliefs(reported.T[:shots], (kept < 0).T[:shots], converged[:shots])


def llrs_of(priors: Tensor) -> Tensor:
    limit = math.exp(-POSTERIOR_LIMIT)
    llrs = (1 - priors).clamp(min=limit).log() - priors.clamp(min=limit).log()
    return llrs.clamp(-POSTERIOR_LIMIT, POSTERIOR_LIMIT)


def reported_llrs(options: BpOptions, llrs: Tensor, summary: Tensor, iterations: Tensor) -> Tensor:
    if options.summary == "mean":
        return llrs_of((summary / iterations).clamp(max=MAX_MEAN))
    return summary if options.summary == "highest" else llrs
