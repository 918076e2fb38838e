"""Where a decoder's time goes, and on a GPU what the model expects of it."""

import collections
import contextlib
import dataclasses
import time
from collections.abc import Iterator
from typing import Any

import torch

from qptorch.base.bits import ShotBits
from qptorch.base.stages import listening
from qptorch.base.tensors import CPU
from qptorch.bench.device_work import Limits, counting
from qptorch.decoding.decoder import Decoder, pipeline_of
from qptorch.decoding.engine import Wanted

DEVICE_STAGES = ("sensor", "bp", "copies", "waits")


class _Clock:
    """A stage's time leaves out the stages within it. The device is drained between them, so each pays its own."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.seconds = device, collections.defaultdict[str, float](float)
        self.open, self.since = ["other"], time.perf_counter()

    def lap(self) -> None:
        if self.device != CPU:
            torch.cuda.synchronize(self.device)
        now = time.perf_counter()
        self.seconds[self.open[-1]] += now - self.since
        self.since = now

    @contextlib.contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        self.lap()
        self.open.append(name)
        try:
            yield
        finally:
            self.lap()
            self.open.pop()


def decode_in_turn(decoder: Decoder, detections: Any) -> None:
    """One batch at a time, on the calling thread."""
    bits = ShotBits.checked(detections, decoder.model.num_detectors, "detections")
    collections.deque(pipeline_of(decoder).chunks(bits, Wanted(), overlaps=False), 0)


def stage_seconds(decoder: Decoder, detections: Any) -> dict[str, float]:
    """For a shot. On a CPU, "search" holds the tiered solver's BP too."""
    with listening(clock := _Clock(pipeline_of(decoder).hardware.device)):
        decode_in_turn(decoder, detections)
        clock.lap()
    return {name: seconds / len(detections) for name, seconds in clock.seconds.items()}


def host_seconds(stages: dict[str, float]) -> float:
    return sum(seconds for name, seconds in stages.items() if name not in DEVICE_STAGES)


def device_report(decoder: Decoder, detections: Any) -> dict[str, Any]:
    """Milliseconds a shot: of each stage, and of each of the model's limits. The decoder must be warm."""
    stages = stage_seconds(decoder, detections)
    with counting() as counted:
        decode_in_turn(decoder, detections)
    name = torch.cuda.get_device_name(pipeline_of(decoder).hardware.device)
    work = counted.for_a_shot(1 / len(detections), len(detections))
    limits = Limits.modelled(work, host_seconds(stages), name)
    return {
        "stages_ms": {stage: 1e3 * seconds for stage, seconds in stages.items()},
        "work_for_a_shot": dataclasses.asdict(work),
        "model_ms": {part: 1e3 * seconds for part, seconds in limits._asdict().items()},
    }
