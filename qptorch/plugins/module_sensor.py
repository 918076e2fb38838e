"""A torch module, or any function, that reads a whole run's detections."""

import contextlib
import copy
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from qptorch.base.transfers import to_device
from qptorch.sensors.interface import Sensor, View

_lock, _saved_modes = threading.Lock(), dict[int, list[list[bool]]]()


class ModuleSensor(Sensor):
    def __init__(self, function: Callable[[Tensor], Any]) -> None:
        self._function, self._copies = function, dict[torch.device, Callable]()

    def start(self, shots: int, device: torch.device) -> None:
        """A module elsewhere is copied, as its owner may be training it there."""
        module = self._function
        tensors = itertools.chain(module.parameters(), module.buffers()) if isinstance(module, torch.nn.Module) else ()
        if any(each.device != device for each in tensors):
            with _lock:
                self._function = self._copies.get(device) or self._copies.setdefault(device, _moved(module, device))

    def priors(self, view: View) -> Any:
        order = None if view.windows.is_in_order else to_device(view.detectors.argsort(), view.detections.device)
        detections = view.detections if order is None else view.detections.index_select(1, order)
        with _evaluating(self._function):
            try:
                return self._function(detections)
            except RuntimeError as error:  # layers such as Linear and Conv1d take only floats
                if "bool" not in str(error).lower():
                    raise
            return self._function(detections.float())


def _moved(module: Any, device: torch.device) -> Callable:
    return copy.deepcopy(module).to(device)


@contextlib.contextmanager
def _evaluating(function: Callable) -> Iterator[None]:
    """Dropout would make results random, and batch normalisation would let one shot see the others."""
    parts = list(function.modules()) if isinstance(function, torch.nn.Module) else []
    with _lock:
        saved = _saved_modes.setdefault(id(function), [])  # one entry for each thread that is in it
        saved.append([part.training for part in parts])
        for part in parts:
            part.training = False
    try:
        yield
    finally:
        with _lock:
            for part, was_training in zip(parts, saved.pop(), strict=True):
                part.training = was_training
            if not saved:
                del _saved_modes[id(function)]
