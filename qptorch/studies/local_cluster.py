"""A Dask cluster on this machine, with a worker for each of its GPUs."""

import contextlib
import logging
import os
from collections.abc import Iterator
from typing import Any

import torch

from qptorch.base.errors import InputError
from qptorch.base.tensors import checked_device, checked_threads

ALL_GPUS = "cuda:all"


@contextlib.contextmanager
def on_every_gpu(scheduler: str | None, hardware: dict[str, Any]) -> Iterator[tuple[str | None, dict[str, Any]]]:
    """The scheduler and the hardware of each worker. They are those given, unless the device is `ALL_GPUS`."""
    if str(hardware.get("device")).lower() != ALL_GPUS:
        if scheduler is None:
            checked_device(hardware.get("device", "cpu"))
        yield scheduler, hardware
        return
    if scheduler is not None:
        raise InputError(f"{ALL_GPUS} starts workers of its own; with --scheduler, use --device cuda")
    checked_device("cuda")
    gpus, threads = visible_gpus(), checked_threads(hardware.get("threads"))
    own = hardware | {"device": "cuda", "threads": max(threads // len(gpus), 1)}
    if len(gpus) == 1:
        yield None, own
        return
    with cluster_for(gpus) as cluster:
        yield cluster.scheduler_address, own


def visible_gpus() -> list[str]:
    """As CUDA_VISIBLE_DEVICES names them, which a batch system may have set."""
    count, named = torch.cuda.device_count(), os.environ.get(_variable())
    return named.split(",")[:count] if named else list(map(str, range(count)))


def _variable() -> str:
    """ROCm reads CUDA's too, but its own wins."""
    is_hip = torch.version.hip and "HIP_VISIBLE_DEVICES" in os.environ
    return "HIP_VISIBLE_DEVICES" if is_hip else "CUDA_VISIBLE_DEVICES"


def cluster_for(gpus: list[str]) -> Any:
    """Each worker is a process that sees one GPU. Nothing listens beyond this machine."""
    try:
        import distributed  # an optional extra
    except ImportError:
        raise InputError(f"{ALL_GPUS} needs Dask; install it with: pip install distributed") from None
    private = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
    worker = {**private, "nthreads": 1, "memory_limit": 0, "silence_logs": logging.ERROR}
    return distributed.SpecCluster(
        {gpu: {"cls": distributed.Nanny, "options": {**worker, "env": {_variable(): gpu}}} for gpu in gpus},
        {"cls": distributed.Scheduler, "options": {**private, "port": 0}},
        silence_logs=logging.ERROR,
    )
