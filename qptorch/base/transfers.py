"""Copies between the host and a device. They go through pinned memory, and only `to_host` waits, once for all."""

from typing import Any

import torch
from torch import Tensor

from qptorch.base.stages import stage
from qptorch.base.tensors import CPU


def to_device(values: Tensor, device: torch.device) -> Tensor:
    """Queues the copy on the current stream. Pinned `values` must not change until the next wait."""
    if values.device == device:
        return values
    if values.device != CPU or device == CPU:
        return to_device(to_host(values)[0], device)
    with stage("copies"):
        return (values if values.is_pinned() else _pinned_like(values).copy_(values)).to(device, non_blocking=True)


def to_host(*values: Tensor | None) -> list[Any]:
    """Those that are there already stay as they are. The others keep their layout, if it has no gaps."""
    if not (devices := {each.device for each in values if each is not None} - {CPU}):
        return list(values)
    with stage("copies"):
        copies = [x if x is None or x.device == CPU else _pinned_like(x).copy_(x, non_blocking=True) for x in values]
    for device in devices:
        with stage("waits"):
            done = torch.cuda.Event(blocking=True)  # sleeps, and leaves its core to the other batch
            done.record(torch.cuda.current_stream(device))
            done.synchronize()
    return copies


def _pinned_like(values: Tensor) -> Tensor:
    return torch.empty_like(values, device=CPU, pin_memory=True)
