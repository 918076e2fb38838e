"""The one way in which a Triton kernel is launched, so that what is compiled ahead of time and counted is what runs."""

import contextlib
import inspect
import threading
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import torch

_COMPILING = threading.Lock()


class Cost(NamedTuple):
    """What a launch asks of a device, for the model of docs/gpu.md."""

    memory_bytes: float  # to and from its memory; what is used again at once comes from a cache
    cache_bytes: float  # of every load and store, those of indices included
    operations: float  # of one thread's arithmetic, summed over the threads
    round_trips: float  # a program's loads that must wait for each other


class Call(NamedTuple):
    kernel: Any
    grid: tuple[int, ...]
    threads: int  # of a program, on 32-wide and on 64-wide hardware
    registers: int  # of a thread, at most, on NVIDIA's cards; a test compiles the kernel to see
    cost: Cost
    arguments: tuple
    constants: dict[str, Any]

    def options(self, warp_size: int) -> dict[str, Any]:
        return {**self.constants, "num_warps": self.threads // warp_size, "enable_fp_fusion": True}


class Launch:
    """Only a kernel's constants, in capitals, make variants of it. So a self-check can run all that users run."""

    listeners: ClassVar[list[Callable[[Call], None]]] = []
    _compiled: ClassVar[set[tuple]] = set()

    def __init__(self, function: Callable[..., None], threads: int, registers: int) -> None:
        import triton  # an optional extra

        self.threads, self.registers = threads, registers
        values = [name for name in inspect.signature(function).parameters if not name.isupper()]
        self.kernel = triton.jit(function, do_not_specialize=values, do_not_specialize_on_alignment=values)

    def __call__(self, grid: tuple[int, ...], cost: Cost, *arguments: Any, **constants: Any) -> None:
        """The first argument is on the device."""
        if all(grid):
            call = Call(self.kernel, grid, self.threads, self.registers, cost, arguments, constants)
            for listener in self.listeners:
                listener(call)
            self.run(call)

    @classmethod
    def run(cls, call: Call) -> None:
        device = call.arguments[0].device
        variant, is_gpu = (call.kernel.__name__, device, *call.constants.values()), device.type == "cuda"
        # Neither Triton's first launch of a variant nor its interpreter is safe in two threads at once.
        alone = contextlib.nullcontext() if is_gpu and variant in cls._compiled else _COMPILING
        # Triton launches on the current device, whatever device the tensors are on.
        with alone, torch.cuda.device(device) if is_gpu else contextlib.nullcontext():
            call.kernel[call.grid](*call.arguments, **call.options(64 if torch.version.hip else 32))
        cls._compiled.add(variant)


def kernel(threads: int = 256, registers: int = 64) -> Callable[[Callable[..., None]], Launch]:
    """In place of `triton.jit`, for what the host launches."""
    return lambda function: Launch(function, threads, registers)
