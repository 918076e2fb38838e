"""A CPU that poses as a GPU, so that the device's route can be run and counted without one.

Its tensors claim the `meta` device and keep their values on the side. Like CUDA, it refuses tensors of two devices in
one operation, and a queued copy to the host holds rubbish until something waits. Triton's launches are counted and not
run: the native kernels give their results.
"""

import contextlib
import threading
import types
import weakref
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only

from qptorch.base import sparse
from qptorch.base.tensors import CPU
from qptorch.base.triton_launch import Launch
from qptorch.sensors.paper import native_kernels
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.kernels import selection

DEVICE, MEMORY_BYTES = torch.device("meta"), 80 << 30
_MAY_MIX = ("_to_copy", "copy_", "index", "index_put", "index_put_", "_index_put_impl_")
_thread = threading.local()
_pinned: weakref.WeakSet = weakref.WeakSet()
# Tensors of one worker's stream that another's has used. Once they are freed, the first may write over them.
borrowed: list[weakref.ref] = []


class OnDevice(Tensor):
    held: Tensor
    worker_stream: "_Stream | None"
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @staticmethod
    def __new__(cls: Any, held: Tensor) -> "OnDevice":
        layout: dict = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        tensor = Tensor._make_wrapper_subclass(cls, held.shape, device=DEVICE, **layout)
        tensor.held, tensor.worker_stream = held, _current_stream() if _current_stream().follows else None
        return tensor

    def as_subclass(self, cls: type) -> Any:
        return self

    @classmethod
    def __torch_dispatch__(cls, function: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:  # type: ignore[override]
        return _run(function, args, kwargs or {})


class _Factories(TorchDispatchMode):
    def __torch_dispatch__(self, function: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        return _run(function, args, kwargs or {})


def _held(values: Any) -> Any:
    return tree_map_only(OnDevice, lambda each: each.held, values)


def _run(function: Any, args: tuple, kwargs: dict) -> Any:
    name, tensors = function.overloadpacket.__name__, [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
    if name == "is_pinned":
        return not isinstance(args[0], OnDevice) and args[0].untyped_storage() in _pinned
    if name == "mm" and tensors[0].layout != torch.strided:
        tensors = tensors[1:]
    inputs = [each for each in tensors if isinstance(each, OnDevice)]
    _note_uses(inputs)
    if inputs and name not in _MAY_MIX and any(each.ndim for each in tensors if not isinstance(each, OnDevice)):
        raise RuntimeError(f"{name} got tensors of two devices")
    if inputs and name.startswith("index") and not isinstance(args[0], OnDevice):
        raise RuntimeError(f"{name} got a device's indices or values for a tensor on the host")
    target, is_pinned = kwargs.get("device"), kwargs.get("pin_memory")
    kwargs = {**kwargs, **({"device": CPU} if target else {}), **({"pin_memory": False} if is_pinned else {})}
    if name == "copy_" and inputs and not isinstance(args[0], OnDevice) and args[2:] == (True,):
        _queue().append((args[0].fill_(1), args[1].held.clone()))
        return args[0]
    outputs = function(*_held(args), **_held(kwargs))
    if is_pinned:
        _pinned.add(outputs.untyped_storage())
    if function._schema.is_mutable and not isinstance(args[0], list) and "out" not in kwargs:
        return args[0]
    return tree_map_only(Tensor, OnDevice, outputs) if (target == DEVICE if target else inputs) else outputs


def _queue() -> list[tuple[Tensor, Tensor]]:
    return vars(_thread).setdefault("queue", [])


def _wait(*_: Any) -> None:
    with _disable_current_modes():
        while _queue():
            Tensor.copy_(*_queue().pop())


class _Stream:
    def __init__(self, *_: Any) -> None:
        self.follows: list[_Stream] = []

    def wait_stream(self, other: "_Stream") -> None:
        self.follows.append(other)


def _current_stream(*_: Any) -> _Stream:
    return vars(_thread).setdefault("stream", _Stream())


@contextlib.contextmanager
def _selected(*_: Any) -> Iterator[None]:
    """A new thread has not seen the stand-in's mode yet."""
    before, _thread.is_selected = getattr(_thread, "is_selected", False), True
    with contextlib.nullcontext() if torch._C._len_torch_dispatch_stack() else _Factories():
        try:
            yield
        finally:
            _thread.is_selected = before


@contextlib.contextmanager
def _on_stream(stream: _Stream) -> Iterator[None]:
    if not getattr(_thread, "is_selected", False):
        raise RuntimeError("leaving this stream would select GPU 0")
    before, _thread.stream = _current_stream(), stream
    try:
        yield
    finally:
        _thread.stream = before


def _note_uses(values: Any) -> None:
    for each in tree_leaves(values):
        if isinstance(each, OnDevice) and each.worker_stream not in (None, _current_stream()):
            borrowed.append(weakref.ref(each))


def _natively(function: Callable, *arguments: Any) -> Any:
    with _disable_current_modes():
        return tree_map_only(Tensor, OnDevice, function(*_held(arguments)))


def _with_native_results(kernel: Callable) -> Callable:
    def call(self: Any, *arguments: Any) -> Any:
        kernel(self, *arguments)
        is_whole = isinstance(getattr(self, "graph", None), TannerGraph)
        own = selection.bp_kernel(self.graph, "native") if is_whole else selection.sector_kernel(self.model, "native")
        return _natively(own, *arguments)

    return call


def _beside_native(launches: Callable) -> Callable:
    """For the functions of the paper's sensors, some of which write to their arguments."""

    def call(*arguments: Any) -> Any:
        launches(*arguments)
        own = getattr(native_kernels, launches.__name__)
        return _natively(lambda *held: tree_map_only(Tensor, Tensor.contiguous, own(*held)), *arguments)

    return call


def _moved_weights(weights: Tensor) -> Tensor:
    return (weights if isinstance(weights, OnDevice) else OnDevice(weights.data)).requires_grad_(weights.requires_grad)


def _moved(module: Any, device: torch.device) -> Any:
    for owner in module.modules():
        owner._parameters = tree_map_only(Tensor, _moved_weights, dict(owner._parameters))
    return module


@contextlib.contextmanager
def mock_device() -> Iterator[torch.device]:
    """Within it, the device "cuda" is the stand-in."""
    from qptorch.sensors.paper import triton_kernels  # after the tests choose the interpreter
    from qptorch.solvers.kernels.triton_bp import TritonBp, TritonSectorBp

    borrowed.clear()
    to_torch, event = sparse.to_torch, types.SimpleNamespace(record=lambda stream: None, synchronize=_wait)
    replaced = {
        "qptorch.base.tensors._cuda_device": lambda device: DEVICE,
        "qptorch.base.sparse.to_torch": lambda matrix, dtype=torch.float32, device=CPU: to_torch(matrix, dtype),
        "qptorch.solvers.kernels.selection.kernel_fault": lambda *_: None,
        "qptorch.sensors.paper.selection.paper_kernel_fault": lambda _: None,
        "qptorch.bench.device_checks.paper_kernel_fault": lambda _: None,
        "qptorch.training.job.Job.hardware": property(lambda job: {"device": "cuda", "threads": job.threads}),
        "qptorch.training.loop._without_denormals": _selected,
        "qptorch.training.simulated_batches.Generator": lambda device: torch.Generator(),
        "torch.nn.Module.to": _moved,
        "torch.optim.adam._device_dtype_check_for_fused": lambda *_: None,
        "torch.cuda.device": _selected,
        "torch.cuda.Event": lambda blocking: event,
        "torch.cuda.Stream": _Stream,
        "torch.cuda.stream": _on_stream,
        "torch.cuda.current_stream": _current_stream,
        "torch.cuda.synchronize": _wait,
        "torch.cuda.get_device_name": lambda _: "a stand-in for an A100",
        "torch.cuda.mem_get_info": lambda _: (MEMORY_BYTES, MEMORY_BYTES),
        "torch.cuda.memory_reserved": lambda _: 0,
        "torch.cuda.memory_allocated": lambda _: 0,
    }
    with contextlib.ExitStack() as stack:
        for name, value in replaced.items():
            stack.enter_context(mock.patch(name, value))
        for kernel in (TritonBp, TritonSectorBp):
            stack.enter_context(mock.patch.object(kernel, "__call__", _with_native_results(kernel.__call__)))
        for name in ("priors", "take_adam_steps", "propagated", "measurements", "filter_cycle"):
            stack.enter_context(mock.patch.object(triton_kernels, name, _beside_native(getattr(triton_kernels, name))))
        stack.enter_context(mock.patch.object(Launch, "run", lambda _, call: _note_uses(call.arguments)))
        with _Factories():
            yield DEVICE
