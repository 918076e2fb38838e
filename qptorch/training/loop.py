"""The optimiser's loop: within a budget, on several threads, and with its state on disk so that a kill loses little."""

import contextlib
import copy
import math
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qptorch.base.errors import InputError
from qptorch.base.interrupts import interruptible_threads
from qptorch.base.tensors import one_torch_thread
from qptorch.files.checkpoints import read_checkpoint, write_checkpoint
from qptorch.files.versions import FORMAT_VERSIONS
from qptorch.training.soap import Soap

_WARM_STEPS, _DECAY_SHARE = 40, 0.7
_CURVE_POINTS, _SAVE_SECONDS = 12, 10.0
Progress = Callable[[float], None]


class Budget(NamedTuple):
    steps: float  # either may be infinite
    seconds: float

    def share(self, steps: int, seconds: float) -> float:
        return max(steps / self.steps, seconds / self.seconds)


class Lesson(NamedTuple):
    """What is to be learnt. The losses call the modules, whose parameters are trained."""

    modules: torch.nn.Module
    loss: Callable[[int, int, np.random.Generator], Tensor]  # of a worker's batch in a step
    held_out_loss: Callable[[], float]
    workers: int  # batches in a step; the same on every machine, so that threads change only the time
    learning_rate: float
    weight_decay: float
    largest_gradient: float


class Point(NamedTuple):
    """Of the learning curve."""

    step: int
    seconds: float
    loss: float  # the mean since the last point; NaN before the first step
    held_out_loss: float


class Loop:
    """`identity` names the data and the settings. Only a state file with the same one is resumed."""

    def __init__(self, lesson: Lesson, budget: Budget, seed: int, state_file: Path | None, identity: str) -> None:
        self._lesson, self._budget, self._seed, self._file, self._identity = lesson, budget, seed, state_file, identity
        self._optimiser = Soap(lesson.modules.parameters(), lesson.weight_decay)
        self.step, self.seconds, self.curve, self._best = 0, 0.0, list[Point](), dict[str, Tensor]()
        if state := resumable_state(state_file, identity):
            lesson.modules.load_state_dict(state["weights"])
            self._optimiser.load_state_dict(state["optimiser"])
            self.step, self.seconds, self._best = state["step"], state["seconds"], state["best"]
            self.curve = list(map(Point._make, state["curve"]))
        self.first_step = self.step

    def run(self, threads: int, progress: Progress) -> None:
        """Leaves the modules with the weights of the lowest held-out loss."""
        losses, saved = list[float](), time.monotonic()
        with one_torch_thread(), interruptible_threads(min(threads, self._lesson.workers)) as pool:
            if not self.curve:
                self._measure([math.nan])
                self._save()
            while (share := self._budget.share(self.step, self.seconds)) < 1:
                started = time.monotonic()
                losses.append(self._take_step(share, pool.map))
                self.step, self.seconds = self.step + 1, self.seconds + time.monotonic() - started
                progress(share := min(self._budget.share(self.step, self.seconds), 1))
                if share == 1 or share * _CURVE_POINTS >= len(self.curve):
                    self._measure(losses)
                    losses.clear()
                if share == 1 or time.monotonic() - saved > _SAVE_SECONDS:
                    self._save()
                    saved = time.monotonic()
        self._lesson.modules.load_state_dict(self._best)

    def _take_step(self, share: float, spread: Callable) -> float:
        lesson = self._lesson

        def work(worker: int) -> Tensor:
            with _without_denormals(), torch.enable_grad():
                loss = lesson.loss(worker, self.step, np.random.default_rng([self._seed, self.step, worker]))
                loss.backward()
            return loss.detach()

        rate = lesson.learning_rate * min((self.step + 1) / _WARM_STEPS, 1, (1 - share) / _DECAY_SHARE)
        for group in self._optimiser.param_groups:
            group["lr"] = rate
        self._optimiser.zero_grad()
        loss = float(torch.stack(list(spread(work, range(lesson.workers)))).mean())
        if torch.nn.utils.clip_grad_norm_(lesson.modules.parameters(), lesson.largest_gradient).isfinite():
            self._optimiser.step()
        return loss

    def _measure(self, losses: Sequence[float]) -> None:
        with torch.no_grad():
            held_out = self._lesson.held_out_loss()
        if not self.curve or held_out <= np.nanmin([point.held_out_loss for point in self.curve]):
            self._best = copy.deepcopy(self._lesson.modules.state_dict())
        self.curve.append(Point(self.step, self.seconds, float(np.mean(losses)), held_out))

    def _save(self) -> None:
        if self._file:
            state = {"identity": self._identity, "step": self.step, "seconds": self.seconds, "best": self._best}
            state |= {"weights": self._lesson.modules.state_dict(), "optimiser": self._optimiser.state_dict()}
            state |= {"curve": list(map(list, self.curve))}
            write_checkpoint(self._file, {"format_version": FORMAT_VERSIONS["checkpoint"], "training": state})


def resumable_state(path: Path | None, identity: str) -> dict[str, Any] | None:
    if path is None or not path.exists():
        return None
    try:
        state = read_checkpoint(path).get("training")
    except InputError:
        state = None
    if not isinstance(state, dict):
        raise InputError(f"{path} is in the way of the training's state, and is not one; move it")
    if state.get("identity") != identity:
        warnings.warn(f"{path} is of other shots or settings, so training starts afresh", stacklevel=2)
        return None
    return state


@contextlib.contextmanager
def _without_denormals() -> Any:
    """The gradients of easy shots are that small, and slow every product. The setting is the worker thread's own."""
    torch.set_flush_denormal(True)
    yield
    torch.set_flush_denormal(False)
