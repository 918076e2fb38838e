"""Counts what decoding asks of a GPU."""

import collections
import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from qptorch.base.stages import Stage, listening
from qptorch.base.tensors import CPU
from qptorch.base.triton_launch import Call, Cost, Launch

# What one of torch's own kernels is taken to be like.
_THREADS, _REGISTERS, _PROGRAM_VALUES, _VALUE_OPERATIONS, _ROUND_TRIPS = 128, 64, 512, 10, 2
_PRODUCTS = ("mm", "addmm", "addmm_", "bmm", "baddbmm")
_COPIES = ("_to_copy", "copy_")
_LOOKS = ("_local_scalar_dense", "nonzero", "equal", "masked_select", "_linalg_check_errors", "lift_fresh")


class Launched(NamedTuple):
    name: str
    programs: int
    threads: int
    registers: int
    cost: Cost


@dataclasses.dataclass
class Work:
    kernels: collections.Counter[Launched] = dataclasses.field(default_factory=collections.Counter)
    waits: int = 0
    bus_bytes: int = 0

    @property
    def launches(self) -> int:
        return self.kernels.total()

    @property
    def cost(self) -> Cost:
        costs = [[times * value for value in each.cost] for each, times in self.kernels.items()]
        return Cost(*map(sum, zip(Cost(0, 0, 0, 0), *costs, strict=True)))


@contextlib.contextmanager
def counting() -> Iterator[Work]:
    """Sees torch's operations on the calling thread alone."""
    work = Work()

    def on_launch(call: Call) -> None:
        work.kernels[Launched(call.kernel.__name__, math.prod(call.grid), call.threads, call.registers, call.cost)] += 1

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
        self.work.kernels[_launched(name, [x for x in tensors if x.device != CPU or x.layout != torch.strided])] += 1
        return outputs


def _launched(name: str, tensors: list[Tensor]) -> Launched:
    """Every operand goes through memory once. The last is the result."""
    result, moved, trips = tensors[-1], sum(map(_bytes, tensors)), _ROUND_TRIPS
    cached, operations = moved, _VALUE_OPERATIONS * result.numel()
    if name in _PRODUCTS and (left := tensors[-3]).layout != torch.strided:
        entries = left._nnz() * result.shape[-1]
        cached, operations, trips = moved + 4 * entries, operations + 4 * entries, 2 * trips
    elif name in _PRODUCTS:
        operations += result.numel() * left.shape[-1]
    programs = -(-max(each.numel() for each in tensors if each.layout == torch.strided) // _PROGRAM_VALUES)
    return Launched(name, programs, _THREADS, _REGISTERS, Cost(moved, cached, operations, trips))


def _has_mask(indices: list[Tensor | None]) -> bool:
    return any(each is not None and each.dtype == torch.bool for each in indices)


def _bytes(values: Tensor) -> int:
    """An axis that is only broadcast counts once."""
    if values.layout != torch.strided:
        return 12 * values._nnz()
    sizes = [size for size, stride in zip(values.shape, values.stride(), strict=True) if stride]
    return values.element_size() * torch.Size(sizes).numel()
