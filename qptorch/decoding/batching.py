"""Cuts shots into batches that fit in memory, and keeps several in flight."""

import collections
import concurrent.futures
import contextlib
import dataclasses
import functools
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import Self, TypeVar

import torch

from qptorch.base import limits
from qptorch.base.errors import InputError
from qptorch.base.interrupts import interruptible_threads
from qptorch.base.tensors import CPU, SHOT_MULTIPLE, no_autocast, one_torch_thread, selected
from qptorch.solvers.interface import Hardware

Output = TypeVar("Output")
CPU_BATCH_BYTES = 96 << 20  # larger batches are no faster on a CPU, and report progress less often
_CPU_BATCH_SHOTS = 2048
_GPU_BATCH_SHOTS = 1 << 16
_GPU_SHARE = 0.8
# Beside a GPU. Part of each batch's work on the host is serial, but each further batch repeats all the launches.
_THREADS_FOR_A_WORKER, _MOST_GPU_WORKERS, LEAST_GPU_SHOTS = 4, 4, 512


@dataclasses.dataclass
class Plan:
    batch_shots: int
    workers: int
    kernel_threads: int = 1
    device: torch.device = CPU
    multiple: int = SHOT_MULTIPLE  # of the shots that a worker takes; long runs need none
    least_shots: int = 1  # that are worth a worker of their own

    @classmethod
    def fit(cls, hardware: Hardware, shot_bytes: int, mechanisms: int, edges: int) -> Self:
        """On a GPU the workers take turns: some search on the host's threads while another feeds the device."""
        (backend, device, threads), shot_bytes = hardware, max(shot_bytes, 1)
        thread_bytes = 64 * (edges + 5 * mechanisms) if backend == "native" else 0  # the kernels' scratch
        if device != CPU:
            cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
            free = (torch.cuda.mem_get_info(device)[0] + cached) * _GPU_SHARE
            workers = min(max(2, threads // _THREADS_FOR_A_WORKER), _MOST_GPU_WORKERS)
            shots = min(int(free / workers), 4 * limits.WORKING_BYTES) // shot_bytes
            return cls(
                _whole_vectors(min(shots, _GPU_BATCH_SHOTS)), workers, threads, device, least_shots=LEAST_GPU_SHOTS
            )
        shots = _whole_vectors(min(CPU_BATCH_BYTES // shot_bytes, _CPU_BATCH_SHOTS))
        budget = limits.WORKING_BYTES * max(1, threads // 4)
        shots = max(1, min(shots, (budget - thread_bytes) // shot_bytes))
        return cls(shots, max(1, min(threads, budget // (shots * shot_bytes + thread_bytes))))

    def threads_for(self, shots: int) -> int:
        """Of each batch's kernels. With few shots, they also get the threads of the workers that have no batch."""
        return max(self.kernel_threads, self.workers // max(-(-shots // self.multiple), 1))

    def batches(self, shots: int) -> Iterator[slice]:
        """As many for each worker. Later ones follow a change of `batch_shots`."""
        workers = max(min(self.workers, shots // self.least_shots), 1)
        count = workers * max(-(-shots // (workers * self.batch_shots)), 1)
        first, share = 0, -(-shots // (count * self.multiple)) * self.multiple
        while first < shots:
            yield (part := slice(first, min(first + min(self.batch_shots, share), shots)))
            first = part.stop


@functools.cache
def _worker_stream(device: torch.device, worker: int) -> torch.cuda.Stream:
    """Made once, as torch keeps a pool of memory for each stream."""
    return torch.cuda.Stream(device)


class _Streams:
    """Gives each thread a stream of its own, which first waits for what the caller has queued."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._callers = device, torch.cuda.current_stream(device)
        self._workers, self._own = itertools.count(), threading.local()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with selected(self._device):
            if not hasattr(self._own, "stream"):
                self._own.stream = _worker_stream(self._device, next(self._workers))
                self._own.stream.wait_stream(self._callers)
            with torch.cuda.stream(self._own.stream):
                yield


def _is_out_of_memory(error: Exception) -> bool:
    """On the host, and for pinned memory, torch raises a plain RuntimeError."""
    phrases = "can't allocate memory", "not enough memory", "out of memory"
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or any(each in str(error) for each in phrases)


def _whole_vectors(shots: int) -> int:
    return max(1, shots // SHOT_MULTIPLE) * SHOT_MULTIPLE


def map_batches(work: Callable[[slice], Output], shots: int, plan: Plan) -> Iterator[Output]:
    """Yields the outputs in order; they must be on the host. A batch that runs out of memory halves all from it on."""

    def halving(whole: slice) -> list[Output]:
        outputs, left = [], [whole]  # no recursion, whose cycle of references would keep the decoder alive
        while left:
            part = left.pop()
            try:
                # Modes belong to a thread, and workers may write to tensors that the caller made.
                with torch.inference_mode(inference), torch.no_grad(), no_autocast(), own_stream():
                    outputs.append(work(part))
            except (RuntimeError, MemoryError) as error:
                if not _is_out_of_memory(error):
                    raise
                if not (half := (part.stop - part.start) // 2):
                    raise InputError("one shot does not fit in memory; use a shorter --window") from None
                plan.batch_shots = min(plan.batch_shots, half)
                left += [slice(part.start + half, part.stop), slice(part.start, part.start + half)]
        return outputs

    inference = torch.is_inference_mode_enabled()
    own_stream: Callable = contextlib.nullcontext if plan.device == CPU else _Streams(plan.device)
    if plan.workers == 1 or shots <= min(plan.multiple, plan.batch_shots):
        for part in plan.batches(shots):
            with one_torch_thread():
                outputs = halving(part)
            yield from outputs
        return
    with one_torch_thread(), interruptible_threads(plan.workers) as pool:
        pending: collections.deque[concurrent.futures.Future[list[Output]]] = collections.deque()
        for part in plan.batches(shots):
            pending.append(pool.submit(halving, part))
            if len(pending) > 2 * plan.workers:
                yield from pending.popleft().result()
        while pending:
            yield from pending.popleft().result()
