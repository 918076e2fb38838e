"""Where a decoder's time goes, and on a GPU what the model expects of it."""

import collections
import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch

from qptorch.base.bits import ShotBits
from qptorch.base.stages import listening
from qptorch.base.tensors import CPU
from qptorch.bench.device_model import Card, DecoderModel, HostTime
from qptorch.bench.device_work import counting
from qptorch.decoding.decoder import Decoder, pipeline_of
from qptorch.decoding.engine import Wanted

_DEVICE_STAGES, _THREADED_STAGES = ("sensor", "bp", "scoring", "copies", "waits"), ("search", "check")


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
    collections.deque(pipeline_of(decoder).map_results(lambda *_: None, bits, Wanted(), overlaps=False), 0)


def stage_seconds(run: Callable[[], Any], device: torch.device = CPU) -> dict[str, float]:
    """On a CPU, "search" holds the tiered solver's BP too."""
    with listening(clock := _Clock(device)):
        run()
        clock.lap()
    return dict(clock.seconds)


def host_time(stages: dict[str, float], shots: int, threads: int = 1) -> HostTime:
    """From the stages of so many shots, whose kernels had so many threads."""
    threaded = sum(seconds for name, seconds in stages.items() if name in _THREADED_STAGES)
    others = sum(seconds for name, seconds in stages.items() if name not in _THREADED_STAGES + _DEVICE_STAGES)
    return HostTime(threads * threaded / shots, others / shots)


def device_report(decoder: Decoder, detections: Any) -> dict[str, Any]:
    """Milliseconds a shot: of each stage, and of each of the model's limits. The decoder must be warm."""
    (_, device, threads), plan, shots = pipeline_of(decoder).hardware, pipeline_of(decoder).plan(), len(detections)
    stages, batch = stage_seconds(lambda: decode_in_turn(decoder, detections), device), min(shots, plan.batch_shots)
    with counting() as work:
        decode_in_turn(decoder, detections[:batch])
    card = Card.named(torch.cuda.get_device_name(device))
    model = DecoderModel(work, batch, host_time(stages, shots, threads), plan, card)
    counts = {"launches": work.launches, "waits": work.waits, "bus_bytes": work.bus_bytes, **work.cost._asdict()}
    return {
        "stages_ms": {stage: 1e3 * seconds / shots for stage, seconds in stages.items()},
        "work_for_a_shot": {name: count / batch for name, count in counts.items()},
        "model_ms": {part: 1e3 * seconds / shots for part, seconds in model.limits(shots)._asdict().items()},
        "model_ms_per_shot": 1e3 * model.seconds(shots) / shots,
    }
