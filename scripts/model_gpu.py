"""The model of docs/gpu.md. The device's work is counted on a stand-in, and the host's time is measured on one core."""

import collections
import ctypes
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import cyclopts
import numpy as np
import sinter
from mock_device import DEVICE, mock_device

import qptorch
from qptorch.base import limits
from qptorch.base.stages import stage
from qptorch.base.tensors import CPU
from qptorch.bench.device_model import CARDS, DecoderModel, HostTime
from qptorch.bench.device_work import counting
from qptorch.bench.stage_times import host_time, stage_seconds
from qptorch.circuits.codes.named import named_code
from qptorch.decoding import batching
from qptorch.decoding.decoder import pipeline_of
from qptorch.solvers.interface import Problem
from qptorch.solvers.settings import TieredSettings
from qptorch.solvers.tiered import TieredSolver
from qptorch.studies.chunks import draw_chunks
from qptorch.studies.ensembles import showcase_strike
from qptorch.studies.ledger import Ledger
from qptorch.studies.scoring import SCORED, StruckShots, score
from qptorch.studies.sweep_config import SweepSettings, Task, read_sweep

_FEW_SHOTS, _COUNTED_SHOTS = 32, 128
_LEARNED = {"decoder": "learned", "sensor": {"checkpoint": "shared"}}
_OPTIONS: dict[str, dict] = {
    "genie": {"decoder": "genie", "solver": "tiered"},
    "learned": _LEARNED,
    "matching-alone": _LEARNED | {"solver": {"base": "tiered", "doubt": 0}},
}


class AsBesideDevice(TieredSolver):
    """On the CPU, but BP is a stage of its own, and priors come with shots first."""

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__(TieredSettings(**{x: settings[x] for x in TieredSettings.model_fields}), fuses=False)

    def compile(self, problem: Problem) -> Any:
        tiers = super().compile(problem)

        def solve(syndromes: Any, priors: Any) -> Any:
            with stage("copies"):
                priors = priors.contiguous()
            return tiers(syndromes, priors)

        return solve


def reuse_large_blocks() -> None:
    """Torch reuses pinned memory. Left alone, glibc would map each large array afresh, and charge that to the host."""
    trim_threshold, most_mappings = -1, -4
    for option, value in ((trim_threshold, 2**31 - 1), (most_mappings, 0)):
        ctypes.CDLL(None).mallopt(option, value)


def sweep_of(code: str, field: qptorch.Field, shots: int) -> tuple[SweepSettings, Task]:
    with tempfile.TemporaryDirectory() as folder:
        field.save(Path(folder, "strike.npz"))
        config = f'codes = "{code}"\ndecoders = "static"\nmax_shots = {shots}\n'
        Path(folder, "sweep.toml").write_text(config + 'strikes = { kind = "files", files = "strike.npz" }')
        settings, (task,) = read_sweep(Path(folder, "sweep.toml"))
    return settings, task


def drawn(task: Task, shots: int, device: Any = CPU) -> list[StruckShots]:
    size = task.sampling["chunk_shots"]
    return draw_chunks(task, device, tuple(range(first, min(first + size, shots)) for first in range(0, shots, size)))


def least_seconds(decoder: qptorch.Decoder, groups: list[StruckShots], repeats: int) -> dict[str, float]:
    """Of each stage, once warm."""
    score(decoder, [groups[0]._replace(bits=groups[0].bits[:_FEW_SHOTS])])
    runs = [stage_seconds(lambda: score(decoder, groups)) for _ in range(repeats)]
    return {name: min(each[name] for each in runs) for name in runs[0]}


def measured_host(decoder: qptorch.Decoder, task: Task, shots: int, repeats: int) -> HostTime:
    """What two sizes of batch have in common is Python's time."""
    with mock.patch.object(batching, "CPU_BATCH_BYTES", limits.WORKING_BYTES):
        few, many = (host_time(least_seconds(decoder, drawn(task, x), repeats), 1) for x in (_FEW_SHOTS, shots))
    python = max((few.unthreaded * shots - many.unthreaded * _FEW_SHOTS) / (shots - _FEW_SHOTS), 0)
    return HostTime(many.threaded / shots, (many.unthreaded - python) / shots, python)


def measured_draw(task: Task) -> float:
    """The host's seconds for a shot's events, which a device then deals out."""
    rates, size, started = drawn(task, 1)[0].strike.rates, task.sampling["shots_per_strike"], time.perf_counter()
    for seed in range(32):
        collections.deque(rates.pieces(size, np.random.default_rng(seed), False), 0)
    return (time.perf_counter() - started) / (32 * size)


def modelled_sweep(settings: SweepSettings, task: Task, model: DecoderModel, draw: float) -> tuple[float, list[int]]:
    """Its seconds, and the shots of each call of the decoder. The sweep's own ledger sizes the jobs."""
    ledger, total, calls = Ledger(task, None, settings), 0.0, list[int]()
    while job := ledger.next_job(1):
        sizes = [sum(map(len, part)) for part in job.parts(DEVICE)]
        decoding = list(map(model.seconds, sizes))
        total += draw * sizes[0] + sum(map(max, decoding, [draw * size for size in [*sizes[1:], 0]]))
        pace, calls = sum(decoding) / sum(sizes), calls + sizes
        ledger.accept(job, [sinter.AnonTaskStats(shots=len(x), seconds=pace * len(x)) for x in job.chunks])
    return total, calls


def main(
    *, code: str = "surface7", only: str = "learned,matching-alone,em,ekf", shots: int = 512, repeats: int = 2,
    sweep_shots: int = 16384, cores: int = 16,
) -> None:  # fmt: skip
    """100 cycles under a surrogate strike. `learned` has the network that ships, and `genie` the tiered solver."""
    reuse_large_blocks()
    field = showcase_strike(qptorch.FaultModel.from_stim_circuit(named_code(code, 100)))
    settings, task = sweep_of(code, field, sweep_shots)
    draw = measured_draw(task)
    for name in only.split(","):
        options: dict[str, Any] = _OPTIONS.get(name, {"decoder": name}) | ({"field": field} if name == "genie" else {})
        decoder = qptorch.Decoder(task.code.model(), **options, threads=1)
        alone = sum(least_seconds(decoder, drawn(task, _COUNTED_SHOTS), repeats).values()) / _COUNTED_SHOTS
        if decoder.config["solver"].get("base"):
            beside: dict[str, Any] = options | {"solver": AsBesideDevice(decoder.config["solver"])}
            decoder = qptorch.Decoder(task.code.model(), **beside, threads=1)
        host = measured_host(decoder, task, shots, repeats)
        with mock_device():
            decoder = qptorch.Decoder(task.code.model(), **options, device="cuda", threads=cores)
            for _ in range(2):
                groups = drawn(task, _COUNTED_SHOTS, DEVICE)
                with counting() as work:
                    score(decoder, groups, overlaps=False)
            with counting() as drawing:
                drawn(task, _COUNTED_SHOTS, DEVICE)
            plan = pipeline_of(decoder).plan(SCORED)
        memory, cache, operations, _ = (each / _COUNTED_SHOTS / 1e6 for each in work.cost)
        print(
            f"{name}: a batch, of up to {plan.batch_shots} shots, has {work.launches} launches and {work.waits} waits"
        )
        print(f"  a shot: {memory:.3g} MB of memory, {cache:.3g} MB of cache, {operations:.3g} million operations,")
        print(f"  {work.bus_bytes / _COUNTED_SHOTS / 1e6:.2g} MB over the bus, {1e3 * alone:.3g} ms on a core alone")
        print("  the host's ms beside a device:", _in_ms(host._asdict() | {"draw": draw}))
        for card_name in ("A100", "H100"):
            model = DecoderModel(work, _COUNTED_SHOTS, host, plan, CARDS[card_name])
            dealing = model._replace(work=drawing, host=HostTime(0, 0)).seconds(_COUNTED_SHOTS) / _COUNTED_SHOTS
            seconds, calls = modelled_sweep(settings, task, model, draw + dealing)
            pace, parts = sweep_shots / seconds, model.limits(calls[-1])._asdict()
            print(f"  {card_name}: {pace:,.0f} shots/s, {pace * alone / cores:.2g} times the cores; calls of {calls}")
            print("    ms a shot in the last:", _in_ms({part: each / calls[-1] for part, each in parts.items()}))
            print("    of the device's:", _in_ms(_by_kernel(model, calls[-1] // plan.workers)), flush=True)


def _by_kernel(model: DecoderModel, shots: int) -> dict[str, float]:
    """The five longest, each with what bounds it."""
    seconds: Any = collections.Counter()
    for kernel, times in model.work.kernels.items():
        bounds = model.card.bounds(kernel, shots / model.shots)
        seconds[f"{kernel.name} ({max(bounds, key=bounds.__getitem__)})"] += times * max(bounds.values()) / shots
    return dict(seconds.most_common(5))


def _in_ms(seconds: dict[str, float]) -> str:
    return ", ".join(f"{name} {1e3 * each:.2g}" for name, each in seconds.items())


if __name__ == "__main__":
    cyclopts.run(main)
