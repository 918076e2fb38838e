"""Checkpoint files: plain tensors, never unpickled objects."""

import importlib.resources
import io
import zipfile
from typing import Any, TypeVar

import torch

from qptorch.base import limits
from qptorch.base.errors import InputError
from qptorch.base.tensors import CPU
from qptorch.files.atomic import PathLike, atomic_output
from qptorch.files.text import open_input
from qptorch.files.versions import SHIPPED_WEIGHTS, check_version

Weights = TypeVar("Weights", bound=torch.nn.Module)


def shipped(name: str) -> str:
    return str(importlib.resources.files("qptorch.sensors") / "defaults" / SHIPPED_WEIGHTS[name])


def write_checkpoint(path: PathLike, content: dict[str, Any]) -> None:
    with atomic_output(path) as file:
        torch.save(content, file)


def read_checkpoint(path: PathLike) -> dict[str, Any]:
    with open_input(path) as file:
        content = io.BytesIO(file.read(limits.CHECKPOINT_BYTES))
    try:
        size = sum(member.file_size for member in zipfile.ZipFile(content).infolist())
        limits.require_within(f"the byte size of {path}", size, limits.CHECKPOINT_BYTES, "check the file")
        content.seek(0)
        checkpoint = torch.load(content, map_location=CPU, weights_only=True)
    except InputError:
        raise
    except Exception:  # a damaged file trips torch's reader in many ways
        checkpoint = None
    if not isinstance(checkpoint, dict):
        raise InputError(f"{path} is not a checkpoint of plain tensors; other objects are never unpickled")
    check_version("checkpoint", checkpoint.get("format_version"), path)
    return checkpoint


def with_weights(module: Weights, state: Any, path: PathLike) -> Weights:
    """`state` is from the checkpoint at `path`."""
    try:
        module.load_state_dict(state)
    except (AttributeError, KeyError, RuntimeError, TypeError):
        raise InputError(f"{path} does not hold the weights of a {type(module).__name__}") from None
    if not all(weights.isfinite().all() for weights in module.parameters()):
        raise InputError(f"{path} holds weights that are NaN or infinite")
    return module
