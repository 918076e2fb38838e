"""Checks the network's answer against the data: each kind of burst is fitted apart, and weighed by its evidence.

native/sensor/burst_fit.hpp says how one kind is fitted. It runs on the host, whatever the device.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from qptorch.base import native
from qptorch.base.sparse import SparseOperator
from qptorch.physics.kinds import KINDS, RELAXATION, SENSED_KINDS
from qptorch.sensors.shapes import LEVEL_STEP, LEVELS, Shapes
from qptorch.sensors.site_model import Seen, SiteModel

CHECKED_KINDS = (*SENSED_KINDS, *(name for name in KINDS if name not in SENSED_KINDS))
# Rates that are about to do harm. The highest level, 195 times as much, saturates the detectors.
_LOWEST_LEVELS = {RELAXATION: 0.015, "dephasing": 0.015, "readout": 0.02, "gate": 0.005, "leakage": 0.02}
_START_SHARE = 0.3  # of the harm that the network saw; from all of it, a fit overshoots to no burst at all


class _Stage(NamedTuple):
    """A kind takes part if it is among the best so many, and trails by at most `margin` nats."""

    rivals: int
    margin: float
    rounds: int
    is_fine: bool


# One round is enough to drop the kinds that are plainly wrong. Near saturation, the others take several to sort out.
_STAGES = _Stage(len(CHECKED_KINDS), math.inf, 1, False), _Stage(4, 20, 5, True)
_ITERATIONS = 3, 2  # of BP, at a stage's start and after each round
_MEMORY = 0.6  # the share of the earlier rounds in a place's likelihood; without it, neighbours swing together
_TEMPERATURE = 8.0  # nats; the evidence is about so rough, and two bursts at once are best served by a blend


def coarse_and_fine_shapes(xy_mm: np.ndarray) -> tuple[Shapes, Shapes]:
    """A rough footprint is enough to name the kind, but decoding gains from a burst's exact edge."""
    return Shapes(xy_mm, grid=1.4, rings=8), Shapes(xy_mm, grid=0.5, rings=20)


def with_unsensed_kinds(rates: Tensor) -> Tensor:
    """From [..., sensed kinds, shots] to [..., checked kinds, shots]."""
    return torch.nn.functional.pad(rates, (0, 0, 0, len(CHECKED_KINDS) - len(SENSED_KINDS)))


class _Kind:
    """`reach` is [columns, places]."""

    def __init__(self, name: str, reach: Any) -> None:
        by_place, module = SparseOperator(reach.T), native.kernels()
        assert module is not None
        levels = _LOWEST_LEVELS[name] * LEVEL_STEP ** np.arange(LEVELS, dtype=np.float32)
        entries, classes = np.unique(by_place.matrix.data.astype(np.float32), return_inverse=True)
        biases = np.exp(-np.outer(entries, levels)).ravel()
        self.compiled = module.BurstKind(by_place.compiled, levels, classes.astype(np.int32), biases)
        self.harm = torch.from_numpy(by_place.matrix.sum(1)).float()[:, None]  # the exposure of a unit of rate
        self.highest = float(levels[-1])

    def doing(self, harm: Tensor) -> Tensor:
        return (harm / self.harm).nan_to_num(0, 0).clamp(max=self.highest)


class BurstCheck:
    """`reach` is [mechanisms, places x checked kinds]."""

    def __init__(self, sites: SiteModel, shapes: tuple[Shapes, Shapes], reach: scipy.sparse.csr_array) -> None:
        self.sites, self.shapes = sites, shapes
        by_column = (sites.members.matrix @ reach).tocsc()
        self.kinds = [_Kind(name, by_column[:, at :: len(CHECKED_KINDS)]) for at, name in enumerate(CHECKED_KINDS)]

    def __call__(self, seen: Seen, guess: Tensor, plain: Tensor) -> Tensor:
        """[places, checked kinds, shots], from the network's rates, and those that hold for quasiparticles alone."""
        harms = torch.stack([kind.harm for kind in self.kinds], dim=1)
        harm = _START_SHARE * (with_unsensed_kinds(guess) * harms).sum(1)
        rates = torch.stack([kind.doing(harm) for kind in self.kinds], dim=1)
        evidence = rates.new_zeros(rates.shape[1:])
        for stage in _STAGES:
            best = evidence.topk(stage.rivals, dim=0).values
            takes_part = (evidence >= best[-1]) & (evidence >= best[0] - stage.margin)
            evidence = torch.full_like(evidence, -torch.inf)
            for index, kind in enumerate(self.kinds):
                if len(shots := takes_part[index].nonzero()[:, 0]):
                    fitted = self._fit(kind, stage, seen.of(shots), rates[:, index, shots])
                    rates[:, index, shots], evidence[index, shots] = fitted
        weights = (evidence.T.double().contiguous() / _TEMPERATURE).softmax(1).T.float()
        # The network knows how quasiparticles spread better than the shapes do, so it keeps half the say on them.
        weights[0] /= 2
        return rates * weights + with_unsensed_kinds(plain) * weights[0]

    def _fit(self, kind: _Kind, stage: _Stage, seen: Seen, start: Tensor) -> tuple[Tensor, Tensor]:
        rates, evidence = start.contiguous(), start.new_empty(start.shape[1])
        burst, schedule = (self.shapes[stage.is_fine].compiled, kind.compiled), (stage.rounds, *_ITERATIONS, _MEMORY)
        self.sites.compiled.fit_burst(*burst, *schedule, *seen.arrays(), rates.numpy(), evidence.numpy())
        return rates, evidence
