"""Learns how each qubit leaks, from how well faults two cycles away or more foretell those of a cycle."""

import math

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from qptorch.base import limits
from qptorch.base.tensors import CPU, one_torch_thread
from qptorch.circuits.model.fault_model import FaultModel
from qptorch.circuits.parsing.leak_notes import LEAK_KINDS, Leaks
from qptorch.circuits.windowing.windows import Windows
from qptorch.sensors.adaptive.fit import BurstFit
from qptorch.sensors.adaptive.leakage import Chain, evidence_weights, priors_with
from qptorch.solvers.kernels.selection import resolve_backend

MOST_SHOTS = 1 << 15
_LEAST_SHOTS, _LEAST_CYCLES, _MOST_CYCLES = 2048, 6, 48
_MOST_HELD_OUT, _BATCH_ENTRIES, _STEPS = 2048, 1 << 21, 160
_SIGMAS = 3.5  # by which held-out shots must favour leakage, with the first guess and again after the fit
_FIRST_CHANCE, _FIRST_CYCLES, _FIRST_RATE = 0.004, 5.0, 0.03
_LEARNING_RATE, _SPREAD_PENALTY = 0.08, 0.001  # the second in nats a shot, for a qubit's departure from the others


class _LeakModel(torch.nn.Module):
    """Each row of parameters is a chance's logit, a lifetime's logit, and the log of each kind's rate."""

    def __init__(self, model: FaultModel) -> None:
        super().__init__()
        windows, self.qubits = Windows(model), len(model.xy_mm)
        self.span = BurstFit(windows).span(0, min(model.num_cycles, _MOST_CYCLES))
        self.detectors, sites = windows.detector_order[self.span.window.rows], self.span.model.sites
        reaches = [scipy.sparse.csr_array(sites.members.matrix @ each) for each in self.span.model.leak_exposures]
        entries = scipy.sparse.coo_array(sum(reaches))
        self.columns, self.sites = (torch.from_numpy(each).long() for each in (entries.row, entries.col))
        self.reach = torch.from_numpy(np.stack([each[entries.row, entries.col] for each in reaches], 1)).float()
        self.background, self.site_count = torch.from_numpy(sites.background.array).float(), entries.shape[1]
        first = [math.log(_FIRST_CHANCE), math.log(_FIRST_CYCLES - 1), *[math.log(_FIRST_RATE)] * len(LEAK_KINDS)]
        self.shared = torch.nn.Parameter(torch.tensor(first, dtype=torch.float32, device=CPU))
        self.own = torch.nn.Parameter(self.shared.new_zeros(self.qubits, len(first)))

    def parts(self) -> tuple[Chain, Tensor]:
        values = self.shared + self.own
        return Chain(values[:, :1].sigmoid().clamp(max=0.5), values[:, 1:2].clamp(max=7).sigmoid()), values[:, 2:].exp()

    def forward(self, detections: np.ndarray, trust: float = 1) -> Tensor:
        """[shots]: the nats by which BP's faults are likelier with leakage than without."""
        seen = self.span.model.seen(torch.from_numpy(detections[:, self.detectors]))
        found = self.span.model.sites.posteriors(seen.padded(), resolve_backend("auto", CPU))[:, : len(detections)]
        chain, rates = self.parts()
        added = (self.reach * rates[self.sites % self.qubits]).sum(1, keepdim=True)
        said = evidence_weights(added, self.background[self.columns]) * found[self.columns] - added / 2
        evidence = said.new_zeros(self.site_count, len(detections)).index_add(0, self.sites, said)
        excess = chain.excess(evidence.unflatten(0, (-1, self.qubits)), from_afar=True).flatten(0, 1)
        # BP under-reports rare faults, and that alone must not pass for leakage.
        excess = excess - excess.mean(1, keepdim=True)
        change = torch.zeros_like(found).index_add(0, self.columns, trust * added * excess[self.sites])
        new, old = priors_with(self.background, change), priors_with(self.background, 0 * self.background)
        return (found * (new / old).log() + (1 - found) * ((1 - new) / (1 - old)).log()).sum(0)


def may_learn_leaks(model: FaultModel, shots: int) -> bool:
    is_sensed = len(model.xy_mm) <= limits.SENSED_QUBITS
    return is_sensed and shots >= _LEAST_SHOTS and model.num_cycles >= _LEAST_CYCLES


@one_torch_thread()
def learn_leaks(model: FaultModel, detections: np.ndarray) -> Leaks | None:
    """None unless shots that took no part in the fit confirm it."""
    if not may_learn_leaks(model, len(detections)):
        return None
    leaky, (held_out, training) = _LeakModel(model), np.split(detections, [min(len(detections) // 2, _MOST_HELD_OUT)])
    batch = int(np.clip(_BATCH_ENTRIES // max(len(leaky.columns), 1), 32, 256))

    @torch.no_grad()
    def is_favoured(trust: float = 1) -> bool:
        gains = torch.cat([leaky(part, trust) for part in np.array_split(held_out, len(held_out) // batch)])
        return bool(gains.mean() * math.sqrt(len(gains)) > _SIGMAS * gains.std())

    if not is_favoured(0.05):  # the first guess is rough, so only its direction counts
        return None
    adam, rng = torch.optim.Adam(leaky.parameters(), _LEARNING_RATE), np.random.default_rng(0)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, _STEPS)
    with torch.enable_grad():
        for _ in range(_STEPS):
            adam.zero_grad()
            gain = leaky(training[rng.integers(len(training), size=batch)]).mean()
            (_SPREAD_PENALTY * leaky.own.square().sum() - gain).backward()
            adam.step()
            schedule.step()
    (enter, stay), rates = leaky.requires_grad_(False).parts()
    return Leaks(enter[:, 0].numpy(), 1 / (1 - stay[:, 0].numpy()), rates.numpy()) if is_favoured() else None
