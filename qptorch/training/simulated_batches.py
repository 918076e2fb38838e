"""Fresh shots of a span of cycles, each under a burst of its own, and the loss against their true noise."""

import collections

import numpy as np
import scipy.sparse
import torch
from torch import Generator, Tensor

from qptorch.base.sparse import SparseOperator
from qptorch.base.tensors import Constant
from qptorch.base.transfers import to_device
from qptorch.sensors.adaptive.site_model import sectors_apart
from qptorch.sensors.learned.network import KIND_COUNT, SyndromeNetwork
from qptorch.sensors.learned.spans import NetworkSpan
from qptorch.training.bursts import Bursts, mixture

_KEPT_BATCHES, _FRESH_SHARE = 4, 0.25  # making one takes as long as learning from a shot
_SEEN_RATE = 3.0  # syndromes cannot tell larger ones apart
_COLUMN_STRIDE = 3  # the cycles of a step have like columns, so the loss needs only some
_KIND_WEIGHT, _KIND_FLOOR = 0.03, 0.01  # of the loss on each kind's rate, which makes the network name them


class SimulatedBatches:
    def __init__(self, span: NetworkSpan, bursts: Bursts, held_out: Bursts) -> None:
        self.span, self._bursts, self._held_out = span, bursts, held_out
        self._kept: dict[int, list[np.ndarray]] = collections.defaultdict(list)  # by worker
        self._exposure = SparseOperator(scipy.sparse.hstack(span.exposures))
        self._background, self._checks = Constant(span.background[:, None]), SparseOperator(span.checks)
        self._likely = Constant(span.likely[:, None])
        members = sectors_apart(span.checks)[1][::_COLUMN_STRIDE]
        self._of_columns = SparseOperator(members @ span.sensitivity), SparseOperator(members @ self._exposure.matrix)
        self._column_background = Constant((members @ span.background)[:, None].clip(1e-9, 5))
        faults = span.sensitivity.sum(0).reshape(KIND_COUNT, span.steps, span.qubits, 1)
        self._kind_weights = Constant(_KIND_WEIGHT * faults.clip(max=span.shape.step_cycles))

    def rates(self, shots: int, rng: np.random.Generator, worker: int | None) -> np.ndarray:
        """[shots, kinds, cycles, qubits], held out if for no worker. A worker uses each burst a few times."""
        if worker is None:
            return np.stack([mixture(lambda: self._held_out.draw(self.span.cycles, rng), rng) for _ in range(shots)])
        kept = self._kept[worker]
        fresh = max(round(shots * _FRESH_SHARE), shots - len(kept))
        kept[:] = [*(self._bursts.draw(self.span.cycles, rng) for _ in range(fresh)), *kept][: _KEPT_BATCHES * shots]
        return np.stack([mixture(lambda: kept[rng.integers(len(kept))], rng) for _ in range(shots)])

    def draw(self, rates: np.ndarray, rng: np.random.Generator, device: torch.device) -> tuple[Tensor, Tensor]:
        """The rates with shots last, and bool [the window's detectors, shots]."""
        truth = to_device(torch.from_numpy(rates), device).permute(1, 2, 3, 0).contiguous()
        biases = self._exposure(truth.flatten(0, 2)).add_(self._background.like(truth)).neg_().exp_()
        generator = Generator(device).manual_seed(int(rng.integers(1 << 62)))
        errors = torch.empty_like(biases).uniform_(-1, 1, generator=generator).gt_(biases)
        errors = (errors - self._likely.like(errors)).abs_() if self.span.likely.any() else errors
        detections = self._checks(errors).remainder_(2).bool()
        return truth, torch.nn.functional.pad(detections, (0, 0, self.span.inherited, 0))

    def loss(self, network: SyndromeNetwork, truth: Tensor, detections: Tensor) -> Tensor:
        """For each site. A column of true probability p and weight w adds p exp(w/2) + (1 - p) exp(-w/2), less its
        least value. That is its factor in Chernoff's bound on a wrong path. A little more is for naming the kinds.
        """
        rates, truth = self.span.outputs([network], detections).rates, truth.clamp(max=_SEEN_RATE)
        ours, true = (
            -0.5 * torch.expm1(-operator(values.flatten(0, 2)) - self._column_background.like(rates))
            for operator, values in zip(self._of_columns, (rates, truth), strict=True)
        )
        odds = (ours / (1 - ours)).sqrt()
        bound = true / odds + (1 - true) * odds - 2 * (true * (1 - true)).sqrt()
        step = self.span.shape.step_cycles
        padded = torch.cat([truth, truth[:, -1:].expand(-1, -truth.shape[1] % step, -1, -1)], 1)
        estimate, mean = ((each + _KIND_FLOOR).sqrt() for each in (rates, padded.unflatten(1, (-1, step)).mean(2)))
        naming = (estimate - mean).square() / estimate * self._kind_weights.like(rates)
        return (_COLUMN_STRIDE * bound.sum() + naming.sum()) / truth[0].numel()
