"""Model selection, on top of the network: each kind of burst is fitted apart, and weighed by its evidence.

native/sensor/burst_fit.hpp says how one kind is fitted. It runs on the host, whatever the device.
"""

from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from qptorch.base import native
from qptorch.base.sparse import SparseOperator
from qptorch.base.tensors import CPU
from qptorch.physics.kinds import KINDS, RELAXATION, SENSED_KINDS
from qptorch.sensors.adaptive.shapes import LEVEL_STEP, LEVELS, Shapes
from qptorch.sensors.adaptive.site_model import Seen, SiteModel, from_plain

CANDIDATE_KINDS = (*SENSED_KINDS, *(name for name in KINDS if name not in SENSED_KINDS))
# Rates that begin to matter. The highest level, 195 times as much, saturates the detectors.
_LOWEST_LEVELS = {RELAXATION: 0.015, "dephasing": 0.015, "readout": 0.02, "gate": 0.005, "leakage": 0.02}
_START_SHARE = 0.3  # of the faults that the network saw; from all of it, a fit overshoots to no burst at all


# One round on coarse shapes drops the kinds that are plainly wrong. Near saturation, the others take several.
_FIRST_ROUNDS, _LATER_ROUNDS = 1, 5
_MOST_CANDIDATES, _MARGIN = 4, 20.0  # the most kinds that go on, and the nats by which one may trail
# Strong relaxation often looks mixed to the network. Up to this ratio of other faults to its own, it stands unless the
# first round puts another kind ahead by so many nats.
_SLIGHTLY_MIXED, _LEAST_LEAD = 2.0, 3.0
# The network's view is evidence too: so many nats for a factor of e in a kind's faults. It underrates readout errors.
# More trust in it names gate error better, but then muons on small codes fail more often.
_NETWORK_WEIGHT, _READOUT_HEAD_START = 6.0, 3.0
_ITERATIONS = 3, 2  # of BP, at a fit's start and after each round
_MEMORY = 0.6  # the share of the earlier rounds in a place's likelihood; without it, neighbours swing together
_TEMPERATURE = 8.0  # nats; the evidence is about so rough, and two bursts at once are best served by a blend


class KindScores(NamedTuple):
    """What a fit says of each shot's kind."""

    fault_counts: Tensor  # [2, shots], as `is_mixed` takes them
    leads: Tensor  # [candidate kinds, shots]: each one's evidence, less the best

    @classmethod
    def blank(cls, shots: int) -> Self:
        return cls(*(torch.zeros(rows, shots, dtype=torch.float32, device=CPU) for rows in (2, len(CANDIDATE_KINDS))))

    def of(self, shots: Tensor) -> Self:
        return type(self)(self.fault_counts[:, shots], self.leads[:, shots])


def coarse_and_fine_shapes(xy_mm: np.ndarray) -> tuple[Shapes, Shapes]:
    """A rough footprint is enough to name the kind, but decoding gains from a burst's exact edge."""
    return Shapes(xy_mm, grid=1.4, rings=8), Shapes(xy_mm, grid=0.5, rings=20)


def with_unsensed_kinds(rates: Tensor) -> Tensor:
    """From [..., sensed kinds, shots] to [..., candidate kinds, shots]."""
    missing = len(CANDIDATE_KINDS) - rates.shape[-2]
    return torch.nn.functional.pad(rates, (0, 0, 0, missing)) if missing else rates


def _network_evidence(fault_counts: Tensor) -> Tensor:
    """[candidate kinds, shots], from each one's faults. The network takes any strong burst for gate error in part."""
    with_gate = fault_counts.new_tensor([name not in (RELAXATION, "gate") for name in CANDIDATE_KINDS])[:, None]
    evidence = (
        _NETWORK_WEIGHT * (fault_counts + with_gate * fault_counts[CANDIDATE_KINDS.index("gate")]).clamp(min=1e-9).log()
    )
    evidence[CANDIDATE_KINDS.index("readout")] += _READOUT_HEAD_START
    return evidence.float()


class _Kind:
    """`reach` is [columns, places]."""

    def __init__(self, name: str, sensitivity: Any) -> None:
        by_place, module = SparseOperator(sensitivity.T), native.kernels()
        assert module is not None
        levels = _LOWEST_LEVELS[name] * LEVEL_STEP ** np.arange(LEVELS, dtype=np.float32)
        entries, classes = np.unique(by_place.matrix.data.astype(np.float32), return_inverse=True)
        biases = np.exp(-np.outer(entries, levels)).ravel()
        self.compiled = module.BurstKind(by_place.compiled, levels, classes.astype(np.int32), biases)
        self.expected_faults = torch.from_numpy(by_place.matrix.sum(1)).float()[
            :, None
        ]  # the exposure of a unit of rate
        self.highest = float(levels[-1])

    def doing(self, expected_faults: Tensor) -> Tensor:
        return (expected_faults / self.expected_faults).nan_to_num(0, 0).clamp(max=self.highest)


class ModelSelection:
    """`reach` is [mechanisms, places x candidate kinds]."""

    def __init__(self, sites: SiteModel, shapes: tuple[Shapes, Shapes], sensitivity: scipy.sparse.csr_array) -> None:
        self.sites, self.shapes = sites, shapes
        by_column = (sites.members.matrix @ sensitivity).tocsc()
        self.kinds = [_Kind(name, by_column[:, at :: len(CANDIDATE_KINDS)]) for at, name in enumerate(CANDIDATE_KINDS)]
        self.fault_counts = torch.stack([kind.expected_faults for kind in self.kinds], dim=1)

    def __call__(self, seen: Seen, plain: Tensor, earlier: Tensor, threads: int) -> tuple[Tensor, KindScores]:
        """[qubits, blocks, candidate kinds, shots], from the network's rates as they hold for quasiparticles alone.

        `earlier` holds the leads that earlier windows leave. A kind that is far behind in them sits this one out.
        """
        shape, plain, guess = plain.shape[:2], plain.flatten(0, 1), from_plain(plain).flatten(0, 1)
        fault_counts, (coarse, fine) = with_unsensed_kinds(guess) * self.fault_counts, self.shapes
        rates = torch.stack([kind.doing(_START_SHARE * fault_counts.sum(1)) for kind in self.kinds], dim=1)
        is_tried = (earlier > -_MARGIN).index_fill_(0, earlier.new_zeros(1, dtype=torch.int64), True)
        known = earlier + _network_evidence(totals := fault_counts.double().sum(0))
        first = self._fit(coarse, _FIRST_ROUNDS, seen, rates, is_tried, threads) + known
        best = first.topk(_MOST_CANDIDATES, dim=0).values
        stands = (totals[1:].sum(0) < _SLIGHTLY_MIXED * totals[0]) & (best[0] < first[0] + _LEAST_LEAD)
        goes_on = (first >= best[-1]) & (first >= best[0] - _MARGIN) & ~stands
        evidence = self._fit(fine, _LATER_ROUNDS, seen, rates, goes_on, threads) + known
        weights = (evidence.T.double().contiguous() / _TEMPERATURE).softmax(1).T.float()
        # The network knows how quasiparticles spread better than the shapes do, so it keeps half the say on them.
        weights[0] /= 2
        plain = with_unsensed_kinds(plain)
        rates = torch.where(stands, plain, rates * weights + plain * weights[0])
        leads = torch.where(goes_on, evidence - evidence.amax(0), torch.where(is_tried, first - best[0], earlier))
        by_kind = (rates * self.fault_counts).double().sum(0)
        return rates.unflatten(0, shape), KindScores(torch.stack([by_kind[0], by_kind[1:].sum(0)]).float(), leads)

    def _fit(self, shapes: Shapes, rounds: int, seen: Seen, rates: Tensor, is_fitted: Tensor, threads: int) -> Tensor:
        """Moves the `rates` of those kinds and shots on, and returns their evidence [kinds, shots]."""
        evidence, schedule = rates.new_full(is_fitted.shape, -torch.inf), (rounds, *_ITERATIONS, _MEMORY)
        for index, kind in enumerate(self.kinds):
            if len(shots := is_fitted[index].nonzero()[:, 0]):
                own, found = rates[:, index, shots].contiguous(), rates.new_empty(len(shots))
                arrays = *seen.of(shots).arrays(), own.numpy(), found.numpy()
                self.sites.compiled.fit_burst(shapes.compiled, kind.compiled, *schedule, *arrays, threads)
                rates[:, index, shots], evidence[index, shots] = own, found
        return evidence
