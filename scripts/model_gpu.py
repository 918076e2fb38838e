"""The model of docs/gpu.md. The device's work is counted on a stand-in, and the host's time is measured on one core."""

import ctypes
import time
from typing import Any
from unittest import mock

import cyclopts
from mock_device import mock_device

import qptorch
from qptorch.base import limits
from qptorch.base.stages import stage
from qptorch.bench.device_work import MEMORY_BANDWIDTHS, Limits, counting
from qptorch.bench.stage_times import decode_in_turn, host_seconds, stage_seconds
from qptorch.circuits.codes.named import named_code
from qptorch.decoding import batching
from qptorch.decoding.decoder import pipeline_of
from qptorch.solvers.interface import Problem
from qptorch.solvers.settings import TieredSettings
from qptorch.solvers.tiered import TieredSolver
from qptorch.studies.ensembles import showcase_strike

_COUNTED_SHOTS = 32  # one batch


class AsBesideDevice(TieredSolver):
    """On the CPU, but BP is a stage of its own, and priors come with shots first."""

    def __init__(self) -> None:
        super().__init__(TieredSettings(), fuses=False)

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


def main(*, code: str = "surface7", only: str = "genie,adaptive,em,ekf", shots: int = 512, cores: int = 16) -> None:
    """100 cycles under a surrogate strike. The genie has the tiered solver."""
    reuse_large_blocks()
    model = qptorch.FaultModel.from_stim_circuit(named_code(code, 100))
    field = showcase_strike(model)
    detections = qptorch.sample(model, field, shots=shots, seed=0).detections

    def warm(name: str, **options: Any) -> qptorch.Decoder:
        options = {"field": field, "solver": "tiered"} | options if name == "genie" else options
        decode_in_turn(decoder := qptorch.Decoder(model, name, **options), detections[:_COUNTED_SHOTS])
        return decoder

    for name in only.split(","):
        decoder, started = warm(name, threads=1), time.perf_counter()
        decode_in_turn(decoder, detections)
        alone = (time.perf_counter() - started) / shots
        solver = {"solver": AsBesideDevice()} if decoder.config["solver"].get("base") else {}
        with mock.patch.object(batching, "CPU_BATCH_BYTES", limits.WORKING_BYTES):
            decode_in_turn(decoder := warm(name, threads=1, **solver), detections)
            stages = stage_seconds(decoder, detections)
        host = host_seconds(stages)
        with mock_device():
            decoder = warm(name, device="cuda", threads=cores)
            batch = pipeline_of(decoder).plan().batch_shots
            with counting() as counted:
                decode_in_turn(decoder, detections[:_COUNTED_SHOTS])
        work = counted.for_a_shot(1 / batch, _COUNTED_SHOTS)
        print(f"{name}: a batch of {batch} has {counted.launches} launches and {counted.waits} waits")
        print(f"  a shot moves {work.memory_bytes / 1e6:.3g} MB on the device, {work.bus_bytes / 1e6:.2g} over the bus")
        print(f"  ms on a core: {1e3 * alone:.3g} alone, {1e3 * host:.3g} beside a device;", _in_ms(stages))
        for device in MEMORY_BANDWIDTHS:
            parts = Limits.modelled(work, host / cores, device)
            gain = f"{1 / max(parts):,.0f} shots/s, {alone / cores / max(parts):.2g} times the cores alone"
            print(f"  {device}: {gain};", _in_ms(parts._asdict()), flush=True)


def _in_ms(seconds: dict[str, float]) -> str:
    return ", ".join(f"{name} {1e3 * each:.2g}" for name, each in seconds.items())


if __name__ == "__main__":
    cyclopts.run(main)
