"""A model of a GPU's speed, from counts of its work and the measured time of the host. docs/gpu.md explains it."""

import math
from typing import NamedTuple

from qptorch.bench.device_work import Launched, Work
from qptorch.decoding.batching import Plan

_MEMORY_SHARE, _ARITHMETIC_SHARE = 0.7, 0.5  # of the nominal rates
_CACHE_SPEEDUP, _BUS_BANDWIDTH = 2.0, 20e9
_ROUND_TRIP_SECONDS = 0.3e-6  # between the latencies of the second cache and of the memory
_RESIDENT_THREADS, _RESIDENT_REGISTERS = 2048, 65536  # of a multiprocessor
# A launch keeps Python busy, and the device idle, for about so long. After a wait the device's queue is empty.
_PYTHON_SECONDS, _IDLE_SECONDS, _WAIT_SECONDS = 15e-6, 3e-6, 50e-6


class Card(NamedTuple):
    multiprocessors: int
    bandwidth: float  # bytes a second
    operations: float  # a second, in float32; a fused multiplication and addition is one

    @classmethod
    def named(cls, name: str) -> "Card":
        """Any other counts as an A100."""
        return next((card for known, card in CARDS.items() if known in name), CARDS["A100"])

    def bounds(self, kernel: Launched, scale: float) -> dict[str, float]:
        """The seconds that each part of the card needs for a launch with so many times the shots."""
        cost, bandwidth = kernel.cost, _MEMORY_SHARE * self.bandwidth
        resident = min(_RESIDENT_THREADS, _RESIDENT_REGISTERS // kernel.registers) // kernel.threads
        waves = math.ceil(scale * kernel.programs / (resident * self.multiprocessors))
        return {
            "memory": scale * cost.memory_bytes / bandwidth,
            "cache": scale * cost.cache_bytes / (_CACHE_SPEEDUP * bandwidth),
            "arithmetic": scale * cost.operations / (_ARITHMETIC_SHARE * self.operations),
            "latency": waves * cost.round_trips * _ROUND_TRIP_SECONDS,
        }

    def seconds(self, work: Work, scale: float) -> float:
        busy = sum(times * max(self.bounds(kernel, scale).values()) for kernel, times in work.kernels.items())
        return busy + work.launches * _IDLE_SECONDS + work.waits * _WAIT_SECONDS


CARDS = {"A100": Card(108, 2039e9, 9.7e12), "H100": Card(132, 3350e9, 33e12), "H200": Card(132, 4800e9, 33e12)}


class HostTime(NamedTuple):
    """Seconds on one core."""

    threaded: float  # a shot, in kernels that use every core
    unthreaded: float  # a shot, on the thread of its batch
    python: float = 0  # a batch, whatever its size; only one thread runs Python at a time


class Limits(NamedTuple):
    """The seconds for which some shots hold each part."""

    host: float
    device: float
    bus: float
    python: float

    def overlapped(self, batches: int) -> float:
        """As in any pipeline, one batch takes each step in turn, and each further one adds the slowest."""
        alone = self.host + self.bus + max(self.device, self.python)
        return (alone + (batches - 1) * max(self)) / batches


class DecoderModel(NamedTuple):
    work: Work  # of one batch
    shots: int  # in that
    host: HostTime
    plan: Plan
    card: Card

    def limits(self, shots: int) -> Limits:
        """Of one call."""
        sizes = [part.stop - part.start for part in self.plan.batches(shots)]
        cores, workers = self.plan.kernel_threads, min(self.plan.workers, len(sizes))
        host = max((self.host.threaded + self.host.unthreaded) / cores, self.host.unthreaded / workers)
        return Limits(
            shots * host,
            sum(self.card.seconds(self.work, size / self.shots) for size in sizes),
            shots / self.shots * self.work.bus_bytes / _BUS_BANDWIDTH,
            len(sizes) * (self.work.launches * _PYTHON_SECONDS + self.host.python),
        )

    def seconds(self, shots: int) -> float:
        return self.limits(shots).overlapped(len(list(self.plan.batches(shots))))
