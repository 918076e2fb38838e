"""Shots drawn straight from the fault model, on any device. A new strike needs no new circuit."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qptorch.base.tensors import CPU, Constant
from qptorch.circuits.faults import Faults
from qptorch.physics.kinds import LARGEST_RATE

_PIECE_FLIPS = 1 << 23  # cells, and flips of them, that are held at a time


class Shots(NamedTuple):
    detections: Tensor  # bool [shots, detectors]
    observables: Tensor  # bool [shots, observables]


class MechanismSampler:
    """A Poisson number of events with mean -log(1 - 2p) / 2 is odd with probability p.

    The host draws each mechanism's events in all shots together. The device deals them out among the shots, by a hash
    of their number, so a seed gives the same shots on every device.
    """

    def __init__(self, faults: Faults) -> None:
        self.effects, self.detectors = faults.effects, faults.num_detectors
        self.starts, self.rows = (Constant(x.astype(np.int64)) for x in (self.effects.indptr, self.effects.indices))
        self.weights = np.diff(self.effects.indptr)

    def __call__(self, priors: np.ndarray, shots: int, rng: np.random.Generator, device: torch.device = CPU) -> Shots:
        with np.errstate(divide="ignore"):
            means = np.minimum(-np.log1p(-2 * np.minimum(priors, 1 - priors)), LARGEST_RATE) / 2
        piece = max(1, int(_PIECE_FLIPS / max(means @ self.weights, self.effects.shape[0], 1)))
        sizes = [min(piece, shots - first) for first in range(0, max(shots, 1), piece)]
        flips = torch.cat([self._piece(means, size, rng, device) for size in sizes])
        if (likely := priors > 0.5).any():
            flips ^= torch.from_numpy(self.effects @ likely.astype(int) % 2 == 1).to(device)
        return Shots(flips[:, : self.detectors].contiguous(), flips[:, self.detectors :].contiguous())

    def _piece(self, means: np.ndarray, shots: int, rng: np.random.Generator, device: torch.device) -> Tensor:
        counts, width = rng.poisson(means * shots), self.effects.shape[0]
        events, flips = int(counts.sum()), int(counts @ self.weights)  # known here, so the host never waits
        mechanisms = torch.repeat_interleave(torch.from_numpy(counts).to(device), output_size=events)
        owners = _uniform_bits(torch.arange(events, device=device) + int(rng.integers(1 << 62))) % max(shots, 1)
        firsts, ends = (self.starts.on(device).index_select(0, mechanisms + step) for step in (0, 1))
        event = torch.repeat_interleave(ends - firsts, output_size=flips)
        entries = torch.arange(flips, device=device) + (ends - (ends - firsts).cumsum(0)).index_select(0, event)
        cells = (owners * width).index_select(0, event) + self.rows.on(device).index_select(0, entries)
        totals = torch.zeros(shots * width, dtype=torch.int32, device=device)
        totals.scatter_add_(0, cells, totals.new_ones(1).expand(flips))
        return (totals & 1).bool().view(shots, width)


def _uniform_bits(counters: Tensor) -> Tensor:
    """53 bits of SplitMix64. Products wrap, and masks make the shifts logical."""
    bits = counters * (0x9E3779B97F4A7C15 - (1 << 64))
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ ((bits >> shift) & ((1 << 64 - shift) - 1))) * (factor - (1 << 64))
    return (bits >> 11) & ((1 << 53) - 1)
