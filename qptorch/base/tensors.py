"""Checks and conversions for the tensors and devices that callers pass."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

from qptorch.base.errors import InputError, require_count

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")
CPU = torch.device("cpu")
# torch's CPU kernels round their vector body and their scalar tail differently. A shot axis that is
# a multiple of this has no tail, so a shot's numbers do not depend on its place in the batch.
SHOT_MULTIPLE = 32


def checked_device(device: str | torch.device) -> torch.device:
    try:
        device = torch.device(device.lower() if isinstance(device, str) else device)
    except RuntimeError:
        raise InputError(f"unknown device {device!r}; use 'cpu', 'cuda' or 'cuda:N'") from None
    if device.type not in ("cpu", "cuda"):
        raise InputError(f"device '{device}' is not supported; use 'cpu', 'cuda' or 'cuda:N'")
    return CPU if device.type == "cpu" else _cuda_device(device)


def _cuda_device(device: torch.device) -> torch.device:
    if (device.index or 0) >= torch.cuda.device_count():
        raise InputError(f"device '{device}' was asked for, but torch sees {torch.cuda.device_count()} GPUs; use 'cpu'")
    return torch.device("cuda", torch.cuda.current_device() if device.index is None else device.index)


def selected(device: torch.device) -> contextlib.AbstractContextManager:
    """A new thread starts on GPU 0, where even leaving a stream's context would take memory."""
    return contextlib.nullcontext() if device == CPU else torch.cuda.device(device)


def checked_threads(threads: int | None) -> int:
    if threads is not None:
        return require_count("threads", threads)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def as_tensor(values: Any, name: str) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach().as_subclass(Tensor)
    try:
        array = np.asarray(values)
        array = np.require(array, array.dtype.newbyteorder("="), ["C", "W"])
        # An axis of length one may run backwards even then.
        return torch.from_numpy(array.copy() if min(array.strides, default=0) < 0 else array)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None


def as_bits(values: Any, width: int | None, name: str) -> Tensor:
    """A bool tensor [shots, width], on the device that it came from."""
    bits = as_tensor(values, name)
    if bits.ndim != 2 or width not in (None, bits.shape[1]):
        raise InputError(f"{name} must have shape [shots, {width or 'bits'}], not {list(bits.shape)}")
    if bits.dtype == torch.uint8 and bits.device == CPU and bits.numpy().max(initial=0) <= 1:
        return bits.view(torch.bool)
    if bits.dtype != torch.bool and ((bits != 0) & (bits != 1)).any():
        raise InputError(f"{name} must hold only 0 and 1; for packed shots, use bit_packed_shots=True")
    return bits.bool()


def first_invalid_shot(values: Tensor, is_valid: Tensor) -> tuple[int, list[int], float] | None:
    """The shot, the place within it and the value."""
    if is_valid.all():
        return None
    shot, *place = map(int, np.unravel_index(int(is_valid.flatten().byte().argmin()), values.shape))
    return shot, place, float(values[shot, *place])


def pad_shots(values: Tensor, dim: int = -1) -> Tensor:
    """Repeats the last shot until the count is a multiple of SHOT_MULTIPLE."""
    shots = values.shape[dim]
    if shots % SHOT_MULTIPLE == 0:
        return values
    index = torch.arange(shots + -shots % SHOT_MULTIPLE, device=values.device).clamp(max=shots - 1)
    return values.index_select(dim, index)


def merged_shots(parts: Sequence[tuple[Tensor, Tensor]], wanted: Tensor) -> Tensor:
    """[..., wanted], from pairs of shots' numbers and their values [..., shots], on the host.

    A shot in no part gets the first shot's values. A gather in two axes is several times as fast as a scatter.
    """
    numbers, values = torch.cat([shots for shots, _ in parts]), torch.cat([each for _, each in parts], -1)
    places = numbers.new_zeros(int(max(numbers.max(), wanted.max())) + 1)
    places[numbers] = torch.arange(len(numbers), device=CPU)
    return values.flatten(0, -2).index_select(1, places[wanted]).unflatten(0, values.shape[:-1])


def full_precision(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Probabilities near 1e-9 vanish in half precision, so autocast is off inside, and half inputs are widened."""

    def widened(value: Any) -> Any:
        return value.float() if isinstance(value, Tensor) and value.dtype in (torch.half, torch.bfloat16) else value

    @functools.wraps(function)
    def wrapped(*arguments: Any, **options: Any) -> Output:
        with no_autocast():
            return function(*map(widened, arguments), **{name: widened(value) for name, value in options.items()})

    return wrapped


@contextlib.contextmanager
def no_autocast() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


_NEAR_ONE = 1 - 1e-4  # where float32 keeps three digits of the rest
_lock = threading.Lock()
_saved_threads: list[int] = []


@contextlib.contextmanager
def one_torch_thread() -> Iterator[None]:
    """Batches are the unit of parallel work. torch's own threads would compete, and move the rounding of a shot."""
    with _lock:
        _saved_threads.append(_saved_threads[0] if _saved_threads else torch.get_num_threads())
        torch.set_num_threads(1)
    try:
        yield
    finally:
        with _lock:
            threads = _saved_threads.pop()
            if not _saved_threads:
                torch.set_num_threads(threads)


def compact_probabilities(values: Tensor) -> Tensor:
    """As float32, unless that would blur how far some of them are from 1."""
    is_near_one = values.dtype == torch.float64 and values.numel() and values.max() > _NEAR_ONE
    return values if is_near_one and ((values > _NEAR_ONE) & (values < 1)).any() else values.float()


class Constant:
    """An array that is copied once to each device and type. That copy waits, so that any stream may read it."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = np.ascontiguousarray(array)
        self._copies: dict[tuple[torch.device, torch.dtype | None], Tensor] = {}

    def __reduce__(self) -> tuple[type, tuple[np.ndarray]]:
        return Constant, (self.array,)

    def on(self, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
        if (device, dtype) not in self._copies:
            with torch.inference_mode(False):  # or the copy could never be trained with
                # Another thread may have stored one, and be using it.
                self._copies.setdefault((device, dtype), torch.from_numpy(self.array).to(dtype=dtype).to(device))
        return self._copies[device, dtype]

    def like(self, other: Tensor) -> Tensor:
        return self.on(other.device, other.dtype)
