"""What networks learn from a chip's recordings: priors under which the solver gives the recorded observables."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from qptorch.base.tensors import Constant
from qptorch.base.transfers import to_device
from qptorch.circuits.model.fault_model import FaultModel
from qptorch.circuits.windowing.windows import Windows
from qptorch.nn.logical_loss import LogicalLoss
from qptorch.sensors.learned.layout import Layout
from qptorch.sensors.learned.network import SyndromeNetwork
from qptorch.sensors.learned.spans import Spans
from qptorch.training.loop import Lesson
from qptorch.training.report import LabelledShots

SOLVER = {"base": "min-weight", "trials": 0}  # its ensemble took twice the time, and training gained nothing from it
BATCH_SHOTS = 128
_CURVE_SHOTS = 3072
_FIRST_SCALE, _LEARNING_RATE, _WEIGHT_DECAY = 0.5, 0.0015, 0.3


class _Run:
    def __init__(self, model: FaultModel, network: SyndromeNetwork, layout: Layout, threads: int) -> None:
        windows = Windows(model)
        self._span = Spans(windows, network.shape, layout).span(windows.window(0, windows.cycles))
        self._order, self._loss = Constant(windows.detector_order), LogicalLoss(model, solver=SOLVER, threads=threads)

    def gaps(self, networks: Sequence[SyndromeNetwork], detections: Tensor, observables: Tensor) -> Tensor:
        device = next(networks[0].parameters()).device
        outputs = self._span.outputs(networks, to_device(detections, device).T[self._order.on(device)])
        return self._loss.gaps(self._span.priors(outputs).T, detections, observables)


def recorded_lesson(
    networks: list[SyndromeNetwork], layout: Layout, shots: Sequence[LabelledShots], held_out: Sequence[LabelledShots],
    seed: int, threads: int,
) -> Lesson:  # fmt: skip
    """Each worker trains a network of its own, on the shots in an order of its own."""
    device = next(networks[0].parameters()).device
    log_scales = [torch.nn.Parameter(torch.full((), math.log(_FIRST_SCALE), device=device)) for _ in networks]
    runs = [_Run(each.model, networks[0], layout, max(threads // len(networks), 1)) for each in shots]
    orders = [_Order([len(each.detections) for each in shots], [seed, worker]) for worker in range(len(networks))]

    def loss(worker: int, step: int, rng: np.random.Generator) -> Tensor:
        which, chosen = orders[worker].batch(step)
        gaps = runs[which].gaps([networks[worker]], shots[which].detections[chosen], shots[which].observables[chosen])
        return torch.nn.functional.softplus(-log_scales[worker].exp() * gaps).mean()

    def held_out_loss() -> float:
        most = _CURVE_SHOTS // len(runs)
        gaps = [
            run.gaps(networks, *batch)
            for run, own in zip(runs, held_out, strict=True)
            for batch in zip(*(values[:most].split(BATCH_SHOTS) for values in own[1:]), strict=True)
        ]
        return float(torch.nn.functional.softplus(-torch.stack([*log_scales]).mean().exp() * torch.cat(gaps)).mean())

    modules = torch.nn.ModuleList([*networks, torch.nn.ParameterList(log_scales)])
    return Lesson(modules, loss, held_out_loss, len(networks), _LEARNING_RATE, _WEIGHT_DECAY, largest_gradient=3.0)


class _Order:
    """Every shot once in each pass. A batch is of one experiment."""

    def __init__(self, counts: list[int], seed: list[int]) -> None:
        self._counts, self._seed, self._pass = counts, seed, -1
        self._steps = steps_in_a_pass(counts)

    def batch(self, step: int) -> tuple[int, Tensor]:
        if (number := step // self._steps) != self._pass:
            rng, self._pass = np.random.default_rng([*self._seed, number]), number
            orders = (np.array_split(rng.permutation(count), -(-count // BATCH_SHOTS)) for count in self._counts)
            batches = [(which, torch.from_numpy(own)) for which, order in enumerate(orders) for own in order]
            self._batches = [batches[index] for index in rng.permutation(len(batches))]
        return self._batches[step % self._steps]


def steps_in_a_pass(counts: list[int]) -> int:
    return sum(-(-count // BATCH_SHOTS) for count in counts)
