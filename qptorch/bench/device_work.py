"""Counts what decoding asks of a GPU, and turns the counts into a model of its speed."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from qptorch.base.stages import Stage, listening
from qptorch.base.tensors import CPU
from qptorch.base.triton_launch import Call, Launch

# Nominal bytes a second. The model takes a share of that, and the first for a device that is not named here.
MEMORY_BANDWIDTHS = {"A100": 2039e9, "H100": 3350e9}
_REACHED_SHARE, _BUS_BANDWIDTH = 0.7, 20e9
# A launch keeps Python busy, and the device idle, for about so long. After a wait the device's queue is empty.
_PYTHON_SECONDS, _IDLE_SECONDS, _WAIT_SECONDS = 15e-6, 3e-6, 50e-6
_COPIES = ("_to_copy", "copy_")
_LOOKS = ("_local_scalar_dense", "nonzero", "equal", "masked_select", "_linalg_check_errors", "lift_fresh")


@dataclasses.dataclass
class Work:
    launches: float = 0
    waits: float = 0
    memory_bytes: float = 0  # read and written on the device, if nothing stays in a cache
    bus_bytes: float = 0

    def for_a_shot(self, batches: float, shots: int) -> "Work":
        return Work(self.launches * batches, self.waits * batches, self.memory_bytes / shots, self.bus_bytes / shots)


class Limits(NamedTuple):
    """The seconds for which one shot holds each part. With several batches in flight, the longest sets the pace."""

    host: float
    device: float
    bus: float
    python: float

    @classmethod
    def modelled(cls, work: Work, host_seconds: float, device_name: str) -> "Limits":
        """From one shot's work, and its measured time on the host."""
        name = next((each for each in MEMORY_BANDWIDTHS if each in device_name), "A100")
        device = work.memory_bytes / (_REACHED_SHARE * MEMORY_BANDWIDTHS[name])
        device += work.launches * _IDLE_SECONDS + work.waits * _WAIT_SECONDS
        return cls(host_seconds, device, work.bus_bytes / _BUS_BANDWIDTH, work.launches * _PYTHON_SECONDS)


@contextlib.contextmanager
def counting() -> Iterator[Work]:
    """Sees torch's operations on the calling thread alone."""
    work = Work()

    def on_launch(call: Call) -> None:
        work.launches += 1
        work.memory_bytes += call.bytes_moved

    def on_stage(name: Stage) -> contextlib.AbstractContextManager:
        work.waits += name == "waits"
        return contextlib.nullcontext()

    Launch.listeners.append(on_launch)
    try:
        with listening(on_stage), _Operations(work):
            yield work
    finally:
        Launch.listeners.remove(on_launch)


class _Operations(TorchDispatchMode):
    def __init__(self, work: Work) -> None:
        super().__init__()
        self.work = work

    def __torch_dispatch__(self, function: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        outputs, name = function(*args, **(kwargs or {})), function.overloadpacket.__name__
        tensors = [each for each in tree_leaves((args, kwargs, outputs)) if isinstance(each, Tensor)]
        on_device, on_host = ([x for x in tensors if (x.device == CPU) == side] for side in (False, True))
        on_host = [each for each in on_host if each.layout == torch.strided and (each.ndim or name in _COPIES)]
        if not on_device or "empty" in name or (function.is_view and name not in _LOOKS):
            return outputs
        if on_host:  # a copy, or an index from the host; either waits, unless it is told not to and is pinned
            is_queued = (kwargs or {}).get("non_blocking") or (name == "copy_" and args[2:] == (True,))
            self.work.waits += not (is_queued and on_host[0].is_pinned())
            self.work.bus_bytes += _bytes(on_host[0])
        is_masked = name.startswith("index") and isinstance(args[1], list) and _has_mask(args[1])
        self.work.waits += name in _LOOKS or is_masked
        self.work.launches += 1
        self.work.memory_bytes += sum(_bytes(x) for x in tensors if x.device != CPU or x.layout != torch.strided)
        return outputs


def _has_mask(indices: list[Tensor | None]) -> bool:
    return any(each is not None and each.dtype == torch.bool for each in indices)


def _bytes(values: Tensor) -> int:
    """An axis that is only broadcast counts once."""
    if values.layout != torch.strided:
        return 12 * values._nnz()
    sizes = [size for size, stride in zip(values.shape, values.stride(), strict=True) if stride]
    return values.element_size() * torch.Size(sizes).numel()
