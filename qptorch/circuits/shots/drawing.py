"""Shots drawn straight from the fault model, on any device. A new strike needs no new circuit."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qptorch.base import native
from qptorch.base.bits import ShotBits
from qptorch.base.caching import cached_property
from qptorch.base.tensors import CPU, Constant
from qptorch.base.transfers import to_device
from qptorch.circuits.model.faults import Faults
from qptorch.physics.kinds import LARGEST_RATE

_PIECE_FLIPS = 1 << 23  # cells, and flips of them, that are held at a time
_RARE = 2  # with so many mechanisms to an event, a draw for each event is cheaper than one for each mechanism


class Shots(NamedTuple):
    detections: Tensor  # bool [shots, detectors]
    observables: Tensor  # bool [shots, observables]


def event_means(priors: np.ndarray) -> np.ndarray:
    """A Poisson number of events with such a mean is odd with probability p, or 1 - p if that is lower."""
    with np.errstate(divide="ignore"):
        return np.minimum(-np.log1p(-2 * np.minimum(priors, 1 - priors)), LARGEST_RATE) / 2


class Rates:
    """Each mechanism's mean number of events, and the bits that are inverted in every shot."""

    def __init__(self, means: np.ndarray, inverted: np.ndarray | None, flips: float) -> None:
        """It writes over `means`. A shot has so many `flips`, or cells to flip."""
        self.total, self.inverted = float(means.sum()), inverted
        self._ends = means.cumsum(out=means)
        self.piece_shots = max(1, int(_PIECE_FLIPS / max(flips, 1)))

    @property
    def means(self) -> np.ndarray:
        """Not kept, as a sweep holds many strikes."""
        return np.diff(self._ends, prepend=0)

    def pieces(
        self, shots: int, rng: np.random.Generator, by_mechanism: bool
    ) -> Iterator[tuple[slice, np.ndarray, int]]:
        """For some shots at a time: the mechanism of each event in them, and a seed to deal those out with."""
        for first in range(0, max(shots, 1), self.piece_shots):
            size = min(self.piece_shots, shots - first)
            if _RARE * self.total * size < len(self._ends) and not by_mechanism:
                places = np.sort(rng.random(rng.poisson(self.total * size)))  # the search is faster in order
                events = self._ends[:-1].searchsorted(self.total * places, "right")
            else:
                events = np.arange(len(self._ends)).repeat(rng.poisson(self.means * size))
            yield slice(first, first + size), events, int(rng.integers(1 << 62))


class MechanismSampler:
    """The host draws the events of all shots together. They are dealt out among the shots by a hash of their number,
    so a seed gives the same shots on every device.
    """

    def __init__(self, faults: Faults) -> None:
        self.effects, self.detectors = faults.effects, faults.num_detectors
        self.starts, self.rows = (Constant(x.astype(np.int64)) for x in (self.effects.indptr, self.effects.indices))
        self.weights = np.diff(self.effects.indptr).astype(float)
        self._background = event_means(faults.background)
        self._inverted = self._inverted_by(faults.background)

    def _inverted_by(self, priors: np.ndarray) -> np.ndarray | None:
        return self.effects @ likely.astype(int) % 2 == 1 if (likely := priors > 0.5).any() else None

    def rates_over_background(self, exposure: np.ndarray) -> Rates:
        """It writes over `exposure`, as fresh memory costs more than the sums."""
        means = np.multiply(exposure, 0.5, out=exposure)
        means += self._background
        return self._rates(np.minimum(means, LARGEST_RATE / 2, out=means), self._inverted)

    def _rates(self, means: np.ndarray, inverted: np.ndarray | None) -> Rates:
        return Rates(means, inverted, max(means @ self.weights, self.effects.shape[0]))

    def __call__(self, priors: np.ndarray, shots: int, rng: np.random.Generator, device: torch.device = CPU) -> Shots:
        rates = self._rates(event_means(priors), self._inverted_by(priors))
        bits = ShotBits(self.draw(rates, shots, rng, device, by_mechanism=True), self.effects.shape[0])
        return Shots(*(part.contiguous() for part in bits.dense().tensor_split([self.detectors], dim=1)))

    def draw(
        self, rates: Rates, shots: int, rng: np.random.Generator, device: torch.device, by_mechanism: bool = False
    ) -> Tensor:
        """The values of `ShotBits`, with the observables after the detectors. The native kernels pack them.

        `by_mechanism` is slower, but needed where a seed must give the shots that it always has.
        """
        pieces = rates.pieces(shots, rng, by_mechanism)
        if device != CPU or not (kernels := native.kernels()):
            flips = torch.cat([self._dealt(*piece, device) for piece in pieces])
            return flips if rates.inverted is None else flips ^ to_device(torch.from_numpy(rates.inverted), device)
        packed = np.zeros((shots, -(-self.effects.shape[0] // 8)), np.uint8)
        for part, events, seed in pieces:
            kernels.deal_events(self._compiled, events, seed, packed[part])
        if rates.inverted is not None:
            packed ^= np.packbits(rates.inverted, bitorder="little")
        return torch.from_numpy(packed)

    @cached_property
    def _compiled(self) -> Any:
        kernels, rows = native.kernels(), self.effects.tocsr()
        return kernels and kernels.Graph(rows.indptr.astype(np.int32), rows.indices.astype(np.int32), rows.shape[1])

    def _dealt(self, part: slice, events: np.ndarray, seed: int, device: torch.device) -> Tensor:
        shots, width = part.stop - part.start, self.effects.shape[0]
        mechanisms = to_device(torch.from_numpy(events), device)
        flips = int(self.weights[events].sum())  # known here, so the host never waits
        owners = _uniform_bits(torch.arange(len(events), device=device) + seed) % max(shots, 1)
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
