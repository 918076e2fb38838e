"""The settings that both kinds of training share."""

import contextlib
import hashlib
import math
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch

from qptorch.training.loop import Budget, Lesson, Loop, Progress

_seeding = threading.Lock()


class Job(NamedTuple):
    out: Path
    minutes: float | None
    steps: int | None
    seed: int
    device: torch.device
    threads: int
    progress: Progress

    @property
    def state_file(self) -> Path:
        return self.out.with_name(self.out.name + ".resume")

    @property
    def hardware(self) -> dict[str, Any]:
        return {"device": self.device, "threads": self.threads}

    def run(self, lesson: Lesson, usual: Budget, content: Iterable[bytes]) -> Loop:
        """`content` is all that the lesson was made from. A count of steps lifts the usual limit on time."""
        budget = Budget(
            self.steps or usual.steps, 60 * self.minutes if self.minutes else math.inf if self.steps else usual.seconds
        )
        digest = hashlib.sha256(repr([self.seed, budget]).encode())
        for part in content:
            digest.update(hashlib.sha256(part).digest())
        loop = Loop(lesson, budget, self.seed, self.state_file, digest.hexdigest())
        loop.run(self.threads, self.progress)
        return loop

    @contextlib.contextmanager
    def seeded(self) -> Iterator[None]:
        """For first weights. The caller's own generator is left as it was."""
        with _seeding, torch.random.fork_rng([]), torch.device("cpu"):
            torch.default_generator.manual_seed(self.seed)
            yield
