"""Decoding as the cycles arrive."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from qptorch.base.errors import InputError
from qptorch.base.predictions import as_predictions
from qptorch.base.tensors import as_bits, no_autocast
from qptorch.decoding.batching import one_torch_thread
from qptorch.decoding.solver import require_explained
from qptorch.decoding.window_loop import Commit, WindowLoop


class Update(NamedTuple):
    commits: list[Commit]  # empty between two windows
    predictions: Tensor  # bool [shots, observables], from all that is committed
    committed_cycles: Tensor  # int64 [shots]
    density: Tensor | None  # float32 [shots, qubits] in the newest cycle decoded; NaN before a shot's first window


class Stream:
    """Made by `Decoder.stream`. Its memory is bounded by the window and the sensor's history."""

    def __init__(self, loop: WindowLoop) -> None:
        self._loop, self._cycle, self._ends = loop, 0, set(loop.ends)
        self._waiting: list[Tensor] = []

    def __repr__(self) -> str:
        loop = self._loop
        return f"<qptorch stream of {len(loop.frontiers)} shots, at cycle {self._cycle} of {loop.windows.cycles}>"

    @property
    def finished(self) -> bool:
        return self._cycle == self._loop.windows.cycles

    @property
    def next_detectors(self) -> list[int]:
        """The indices of the detectors that `push` takes next."""
        if self.finished:
            raise InputError(f"the stream has had all {self._cycle} cycles of its circuit; start another")
        windows = self._loop.windows
        return windows.detector_order[windows.window(self._cycle, self._cycle + 1).rows].tolist()

    def push(self, detections: Any) -> Update:
        """Takes one cycle, [shots, len(next_detectors)]. The last cycle commits everything."""
        loop, commits = self._loop, []
        bits = as_bits(detections, len(self.next_detectors), f"the detections of cycle {self._cycle}")
        if len(bits) != len(loop.frontiers):
            raise InputError(f"the stream has {len(loop.frontiers)} shots, but {len(bits)} were pushed")
        self._waiting.append(bits.to(loop.predictions.device, copy=True))
        self._cycle += 1
        if self._cycle in self._ends:
            with one_torch_thread(), torch.no_grad(), no_autocast():
                commits, self._waiting = loop.advance(torch.cat(self._waiting, dim=1), self._cycle), []
            if loop.engine.settings.post != "none":
                require_explained(loop.explained, 0)
        density = None if loop.latest_density is None else loop.latest_density.clone()
        return Update(
            commits, as_predictions(loop.predictions.clone()), loop.everyone.new_tensor(loop.frontiers), density
        )
