"""BP in sectors for torch and Triton: ordinary layered BP on a factored graph.

Its variables are the columns, then the mechanisms. A link check ties each column to its mechanisms, and detector checks
touch columns alone. An iteration takes each sector in turn: its links, its detectors, and its links again.
"""

import math
from typing import Self

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from qptorch.base.caching import cached_property, kept_in
from qptorch.base.interrupts import check_interrupt
from qptorch.base.tensors import Constant, pad_shots
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.kernels.interface import (
    POSTERIOR_SHARE,
    SECTOR_LIMIT,
    SECTOR_MAX_MEAN,
    SECTOR_MESSAGE_LIMIT,
    SectorBeliefs,
)
from qptorch.solvers.kernels.portable import CheckGroup, check_groups, llrs_of
from qptorch.solvers.sectors import SplitModel


class FactoredGraph:
    """Check i is the link of column i, and that column is its first variable."""

    def __init__(self, model: SplitModel) -> None:
        self.sizes = [sector.graph.variables for sector in model.sectors]
        self.columns, firsts = sum(self.sizes), np.cumsum([0, *self.sizes])
        mechanisms, sides = np.nonzero(model.columns >= 0)
        places = firsts[sides] + model.columns[mechanisms, sides], mechanisms
        links = scipy.sparse.coo_array((np.ones(len(sides)), places), (self.columns, model.graph.variables))
        detectors = scipy.sparse.block_diag([sector.graph.matrix for sector in model.sectors])
        self.graph = TannerGraph(scipy.sparse.bmat([[scipy.sparse.eye_array(self.columns), links], [detectors, None]]))
        self.rows = Constant(np.concatenate([sector.rows for sector in model.sectors]))
        self.layers: list[np.ndarray] = []
        self.schedule: list[int] = []  # indices into `layers`
        first_check = self.columns
        for side, sector in enumerate(model.sectors):
            start, colours = len(self.layers), sector.graph.colours
            self.layers.append(np.arange(firsts[side], firsts[side + 1]))
            self.layers += [first_check + np.flatnonzero(colours == colour) for colour in np.unique(colours)]
            self.schedule[:0] = [*range(start, len(self.layers)), start]
            first_check += len(colours)

    @classmethod
    def of(cls, model: SplitModel) -> Self:
        return kept_in(model.compiled, cls.__name__, lambda: cls(model))

    def limit(self, layer: int) -> float:
        """The bound on a layer's messages."""
        return SECTOR_LIMIT if self.layers[layer].max(initial=0) < self.columns else SECTOR_MESSAGE_LIMIT

    @cached_property
    def groups(self) -> list[list[CheckGroup]]:
        return [check_groups(self.graph, layer) if self.graph.variables else [] for layer in self.layers]

    def inputs(self, syndromes: Tensor, priors: Tensor) -> tuple[Tensor, Tensor]:
        """Which checks fired, and the variables' LLRs, with shots last."""
        pad, llrs = torch.nn.functional.pad, llrs_of(priors.float()).clamp(-SECTOR_LIMIT, SECTOR_LIMIT)
        inputs = syndromes.T[self.rows.on(syndromes.device)], llrs.expand(len(syndromes), -1).T
        fired, llrs = (pad(each, (0, 0, self.columns, 0)).contiguous() for each in inputs)
        return fired, llrs

    def beliefs(self, means: Tensor, link_llrs: Tensor) -> list[SectorBeliefs]:
        """From [columns, shots]."""
        llrs = llrs_of(means.clamp(math.exp(-SECTOR_LIMIT), SECTOR_MAX_MEAN))
        share = POSTERIOR_SHARE * (len(self.sizes) - 1)
        weights = share * llrs + (1 - share) * link_llrs.clamp(-SECTOR_LIMIT, SECTOR_LIMIT)
        return [SectorBeliefs(a.T, b.T) for a, b in zip(llrs.split(self.sizes), weights.split(self.sizes), strict=True)]


class TorchSectorBp:
    def __init__(self, model: SplitModel) -> None:
        self.factored = FactoredGraph.of(model)

    def __call__(self, syndromes: Tensor, priors: Tensor, iterations: int) -> list[SectorBeliefs]:
        factored, shots = self.factored, len(syndromes)
        fired, llrs = map(pad_shots, factored.inputs(syndromes, priors))
        messages: dict[CheckGroup, Tensor] = {}
        total = torch.zeros_like(llrs[: factored.columns])
        for _ in range(iterations):
            check_interrupt()
            for layer, group in ((each, group) for each in factored.schedule for group in factored.groups[each]):
                previous = messages.get(group, 0.0)
                messages[group] = group.renew(llrs, previous, fired, 0, factored.limit(layer))
                llrs = group.add(llrs, messages[group] - previous)
            total += torch.sigmoid(-llrs[: factored.columns])
        links = [group for layer in factored.groups for group in layer if group.checks.array[0] < factored.columns]
        link_llrs = torch.cat([total[:0], *(messages[group][:, 0] for group in links)])
        return factored.beliefs(total[:, :shots] / iterations, link_llrs[:, :shots])
