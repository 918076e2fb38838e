"""The trained part of the adaptive sensor: from pooled evidence at a site to the rate of each kind of noise there.

native/sensor/ fuses the same steps for the CPU. Arrays are [qubits, blocks of cycles, channels, shots].
"""

import itertools
import math
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from qptorch.base.sparse import SparseOperator
from qptorch.base.tensors import CPU
from qptorch.files.atomic import PathLike
from qptorch.files.checkpoints import read_checkpoint, shipped, with_weights, write_checkpoint
from qptorch.files.versions import VERSION_2_WEIGHTS
from qptorch.physics.kinds import SENSED_KINDS

ROUNDS, HIDDEN = 4, 48
POOL_WIDTHS = (0.1, 0.9, 1.8, 3.6)  # in qubit spacings; the first is the qubit alone
MEMORIES = tuple(math.exp(-1 / blocks) for blocks in (1.5, 6, 24))  # what a filter in time keeps from block to block
CONTEXTS = 4  # features that do not depend on the shot
FEATURES = len(SENSED_KINDS) * (len(POOL_WIDTHS) * (2 + 2 * len(MEMORIES)) + 1) + CONTEXTS
RATE_UNIT, LEAST_INFORMATION, LOG_RATE_RANGE = 1e-3, 0.05, (-16.0, 1.5)


class BurstNetwork(torch.nn.Module):
    """The adaptive sensor's weights: a small perceptron for each round of its fit. None depends on the code.

    `BurstEstimator` runs it. `Decoder(..., sensor={"checkpoint": path})` reads what `save` writes.

    >>> BurstNetwork.load().kinds
    ('relaxation', 'dephasing', 'readout', 'gate')
    """

    kinds = SENSED_KINDS

    def __init__(self) -> None:
        super().__init__()
        generator, sizes = torch.Generator().manual_seed(0), (FEATURES, HIDDEN, HIDDEN, len(self.kinds))
        shapes = [(ROUNDS, inputs + 1, outputs) for inputs, outputs in itertools.pairwise(sizes)]  # a bias comes last
        self.layers = torch.nn.ParameterList(
            torch.randn(shape, generator=generator, dtype=torch.float32, device=CPU) / shape[1] ** 0.5 / 2
            for shape in shapes
        )

    def forward(self, step: int, features: Tensor, rates: Tensor) -> Tensor:
        """Round `step`: from features [..., features, shots] and rates [..., kinds, shots] to new rates."""
        values = features
        for depth, layer in enumerate(self.layers):
            weights = layer[step].to(values.dtype)
            values = weights[:-1].T @ (values.relu() if depth else values) + weights[-1, :, None]
        return (values + (rates + RATE_UNIT).log()).clamp(*LOG_RATE_RANGE).exp()

    def save(self, path: PathLike, **training_state: Any) -> None:
        """Writes a checkpoint, with any plain tensors and numbers in `training_state`."""
        write_checkpoint(path, {**training_state, "format_version": 2, "network": self.state_dict()})

    @classmethod
    def load(cls, path: PathLike | None = None) -> Self:
        """The weights in a checkpoint, or those that ship with the package."""
        path = path or shipped(VERSION_2_WEIGHTS)
        return with_weights(cls(), read_checkpoint(path).get("network"), path)


class Carry(NamedTuple):
    """What the forward filters hold from earlier cycles. A fit replaces it with what they hold after `blocks` more."""

    values: Tensor  # [qubits, memories, widths x kinds, shots]
    blocks: int

    @staticmethod
    def shape(qubits: int) -> tuple[int, int, int]:
        return qubits, len(MEMORIES), len(POOL_WIDTHS) * len(SENSED_KINDS)


def pooled_features(
    pools: SparseOperator, context: Tensor, slopes: Tensor, information: Tensor, rates: Tensor, carry: Carry | None
) -> Tensor:
    """Each kind's score, pooled at every scale of space and time, and the rates so far, pooled in space.

    A score is the likelihood's slope in units of its standard deviation. `pools` is [widths x qubits, qubits].
    """
    qubits, blocks, kinds, shots = rates.shape
    information = information + LEAST_INFORMATION
    channels = torch.cat([slopes * information.rsqrt(), torch.log1p(rates / RATE_UNIT) / 4], dim=2)
    pooled = pools(channels.flatten(1)).view(-1, qubits, blocks, 2 * kinds, shots).permute(1, 2, 0, 3, 4)
    scores, levels = (part.flatten(2, 3) for part in pooled.split(kinds, dim=3))
    filtered = [scores, levels]
    for index, memory in enumerate(MEMORIES):
        forwards = _remember(scores, memory)
        if carry:
            fading = memory ** torch.arange(1, blocks + 1, device=scores.device)
            forwards = forwards + fading[:, None, None] * carry.values[:, index, None]
            carry.values[:, index] = forwards[:, carry.blocks - 1] if carry.blocks else carry.values[:, index]
        filtered += [forwards, _remember(scores.flip(1), memory).flip(1)]
    sums = torch.cat(filtered, dim=2)
    return torch.cat([sums * (1 + sums.abs()).rsqrt(), information.log() / 4, context.expand(-1, -1, -1, shots)], dim=2)


def _remember(scores: Tensor, memory: float) -> Tensor:
    """An exponential filter over blocks that keeps unit variance, in few steps whose reach doubles."""
    sums, reach = scores * math.sqrt(1 - memory**2), 1
    while reach < scores.shape[1] and memory**reach > 1e-7:
        sums = torch.cat([sums[:, :reach], sums[:, reach:].add(sums[:, :-reach], alpha=memory**reach)], dim=1)
        reach *= 2
    return sums
