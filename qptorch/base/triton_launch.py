"""The one way in which a Triton kernel is launched, so that what is compiled ahead of time and counted is what runs."""

import contextlib
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import torch

_THREADS = 128  # of a program, on 32-wide and on 64-wide hardware


def launch_options(warp_size: int) -> dict[str, Any]:
    """Without fused multiply-adds, the variants that Triton compiles for different alignments round alike."""
    return {"num_warps": _THREADS // warp_size, "enable_fp_fusion": False}


class Call(NamedTuple):
    kernel: Any
    arguments: tuple
    constants: dict[str, Any]
    bytes_moved: int


class Launch:
    """A kernel whose programs each take one item and a `block` of shots. Its first argument is on the device."""

    listeners: ClassVar[list[Callable[[Call], None]]] = []

    def __init__(self, kernel: Any, block: int) -> None:
        self.kernel, self.block = kernel, block

    def __call__(self, items: int, shots: int, *arguments: Any, traffic: int, **constants: Any) -> None:
        """`traffic` is the bytes that a shot reads and writes, if nothing stays in a cache."""
        call = Call(self.kernel, arguments, {**constants, "BLOCK": self.block}, traffic * shots)
        for listener in self.listeners:
            listener(call)
        self.run(call, (items, -(-shots // self.block)))

    @staticmethod
    def run(call: Call, grid: tuple[int, int]) -> None:
        device = call.arguments[0].device
        # Triton launches on the current device, whatever device the tensors are on.
        with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
            call.kernel[grid](*call.arguments, **call.constants, **launch_options(64 if torch.version.hip else 32))
