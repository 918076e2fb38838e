"""What a network learns from simulated bursts: their rates, on spans of the run."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from qptorch.circuits.windowing.windows import Window, Windows
from qptorch.sensors.learned.network import SyndromeNetwork
from qptorch.sensors.learned.spans import Spans
from qptorch.training.bursts import Bursts
from qptorch.training.loop import Lesson
from qptorch.training.simulated_batches import SimulatedBatches

LONGEST_SPAN, _LATE_SPAN, _SHORT_SPAN = 104, 48, 32  # cycles; the last is what a stream shows the network
_BATCH_SITES, _SHOT_STEP = 48_000, 8  # a batch is as large on any chip, in whole vectors of shots
_HELD_OUT_BATCHES, _WORKERS = 24, 2


def training_windows(windows: Windows) -> list[Window]:
    """With the run's start, with its end, and open at both."""
    cycles, middle = windows.cycles, max(windows.cycles - _SHORT_SPAN, 0) // 2
    ranges = [(0, min(cycles, LONGEST_SPAN)), (max(cycles - _LATE_SPAN, 0), cycles)]
    return list(itertools.starmap(windows.window, [*ranges, (middle, min(middle + _SHORT_SPAN, max(cycles - 1, 1)))]))


def simulated_lesson(
    network: SyndromeNetwork, runs: Sequence[tuple[Windows, Bursts, Bursts]], learning_rate: float, seed: int
) -> Lesson:
    """Each run has bursts to learn from, and bursts to hold out. A batch is of one span of one run."""
    device, sources = next(network.parameters()).device, []
    for windows, *bursts in runs:
        spans, made = Spans(windows, network.shape, None), dict[tuple[int, int], SimulatedBatches]()
        for window in training_windows(windows):
            if window[:2] not in made:
                made[window[:2]] = SimulatedBatches(spans.span(window), bursts[0], bursts[1])
            sources.append(made[window[:2]])

    def batch(source: SimulatedBatches, rng: np.random.Generator, worker: int | None) -> tuple[Tensor, Tensor]:
        shots = max(round(_BATCH_SITES / (source.span.cycles * source.span.qubits) / _SHOT_STEP), 1) * _SHOT_STEP
        return source.draw(source.rates(min(shots, 64), rng, worker), rng, device)

    def loss(worker: int, step: int, rng: np.random.Generator) -> Tensor:
        source = sources[rng.integers(len(sources))]
        return source.loss(network, *batch(source, rng, worker))

    rng, count = np.random.default_rng([seed, 1]), max(_HELD_OUT_BATCHES, len(sources))
    held_out = [(each, batch(each, rng, None)) for each in itertools.islice(itertools.cycle(sources), count)]

    def held_out_loss() -> float:
        return float(torch.stack([source.loss(network, *own) for source, own in held_out]).mean())

    return Lesson(network, loss, held_out_loss, _WORKERS, learning_rate, weight_decay=0.01, largest_gradient=0.1)
