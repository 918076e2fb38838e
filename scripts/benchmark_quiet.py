"""Quiet shots, long runs and streams, beside correlated PyMatching on the same shots in the same run (Linux)."""

import functools
import itertools
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cyclopts
import numpy as np
import pymatching
import stim

import qptorch
from qptorch.bench.entrants import Problem
from qptorch.bench.memories import stim_memory
from qptorch.studies.ensembles import showcase_strike

app = cyclopts.App(help=__doc__)
SURFACE = "surface_code:rotated_memory_x"


def seconds(*works: Callable[[], object], repeats: int = 3) -> list[float]:
    """The least of each, taken in turns, so that all see the same machine."""
    times = np.zeros((repeats, len(works)))
    for repeat, (index, work) in itertools.product(range(repeats), enumerate(works)):
        started = time.perf_counter()
        work()
        times[repeat, index] = time.perf_counter() - started
    return times.min(0).tolist()


def peer_of(dem: stim.DetectorErrorModel) -> Callable:
    matching = pymatching.Matching.from_detector_error_model(dem, enable_correlations=True)
    return functools.partial(matching.decode_batch, enable_correlations=True, bit_packed_shots=True)


def ours(source: Any, name: str | None = None, threads: int = 1, **options: Any) -> Callable:
    return functools.partial(
        qptorch.Decoder(source, name, threads=threads, **options).decode_batch, bit_packed_shots=True
    )


def packed_shots(circuit: stim.Circuit, shots: int) -> np.ndarray:
    return circuit.compile_detector_sampler(seed=2026).sample(shots, bit_packed=True)


@app.command
def table(
    *, distances: tuple[int, ...] = (5, 7, 11, 15, 25), noises: tuple[float, ...] = (1e-4, 1e-3, 2e-3, 5e-3)
) -> None:
    """`static` on Stim's rotated memories, and the time to build it and decode a first shot."""
    for distance in distances:
        cells = []
        for noise in noises:
            circuit = stim_memory(SURFACE, distance, noise)
            dem = circuit.detector_error_model(decompose_errors=True)
            shots = packed_shots(circuit, int(1e4 / (distance**3 * noise + 0.01)))
            theirs, own = seconds(*(functools.partial(build(dem), shots) for build in (peer_of, ours)))
            cells.append(f"{own / theirs:.2f} ({1e6 * own / len(shots):.3g} us)")
        theirs, own = seconds(*(functools.partial(first_shot, build, dem, shots) for build in (peer_of, ours)))
        print(f"distance {distance}: {' | '.join(cells)} | building {own / theirs:.2f}", flush=True)


def first_shot(build: Callable, dem: stim.DetectorErrorModel, shots: np.ndarray) -> None:
    build(dem)(shots[:1])


@app.command
def adaptive(*, shots: int = 30_000, distance: int = 5, cycles: int = 50) -> None:
    """A surface code with no burst, under the baseline T1 and under circuit noise."""
    for noise in (0.0, 0.001):
        model = qptorch.FaultModel.from_stim_circuit(qptorch.surface_code(distance, cycles=cycles, noise=noise))
        packed = np.packbits(qptorch.sample(model, shots=shots, seed=2026).detections, axis=1, bitorder="little")
        entrants = peer_of(Problem(model, None, "cpu", 1).error_model(True)), ours(model, "static"), ours(model)
        theirs, *own = seconds(*(functools.partial(each, packed) for each in entrants))
        print(f"noise {noise or 'of T1'}: static {own[0] / theirs:.2f}, adaptive {own[1] / theirs:.2f}", flush=True)


def peer_seconds_a_cycle(distance: int, noise: float, cycles: int = 1000) -> float:
    circuit = stim_memory(SURFACE, distance, noise, cycles)
    work = functools.partial(peer_of(circuit.detector_error_model(decompose_errors=True)), packed_shots(circuit, 64))
    return seconds(work)[0] / 64 / cycles


@app.command
def million(*, cycles: int = 1_000_000, noise: float = 0.001, shots: int = 2) -> None:
    """`qptorch decode --decoder static` at distance 7. A file with no shot gives the time to start."""
    circuit = stim_memory(SURFACE, 7, noise, cycles)
    with tempfile.TemporaryDirectory() as directory:
        circuit.to_file(Path(directory, "run.stim"))
        Path(directory, "none.b8").touch()
        sample = f"stim detect --in run.stim --shots {shots} --out some.b8 --out_format b8 --seed 2026"
        subprocess.run(sample.split(), cwd=directory, check=True)
        decode = "-m qptorch decode --circuit run.stim --decoder static --threads 1 --out flips.01 --in"
        run = functools.partial(subprocess.run, cwd=directory, check=True, capture_output=True)
        works = (functools.partial(run, [sys.executable, *decode.split(), name]) for name in ("none.b8", "some.b8"))
        start, whole = seconds(*works, repeats=1)
    each, peak_gb = (whole - start) / shots / cycles, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
    ratio = each / peer_seconds_a_cycle(7, noise)
    print(f"{1e6 * each:.2f} us a cycle, {ratio:.2f} times the peer, after {start:.1f} s to start; {peak_gb:.2f} GB")


def push_all(decoder: qptorch.Decoder, detections: np.ndarray, cycles: int) -> None:
    stream, first = decoder.stream(len(detections)), 0
    width = len(stream.detectors_of_next(cycles))
    later = len(stream.detectors_of_next(2 * cycles)) - width
    while not stream.finished:
        last = first + width if detections.shape[1] - first - width >= later else detections.shape[1]
        stream.push(detections[:, first:last])
        first, width = last, later


@app.command
def stream(*, cycles: int = 100_000, pushed: int = 1000, noise: float = 0.001) -> None:
    """One quiet stream at distance 5."""
    circuit = stim_memory(SURFACE, 5, noise, cycles)
    detections, unit = circuit.compile_detector_sampler(seed=2026).sample(1), peer_seconds_a_cycle(5, noise)
    decoder = qptorch.Decoder(circuit, "adaptive-stream", threads=1)
    each = seconds(functools.partial(push_all, decoder, detections, pushed))[0] / cycles
    print(f"{1e6 * each:.2f} us a cycle, {each / unit:.2f} times the peer")


@app.command
def threads() -> None:
    """How many times as fast two threads are as one, and how many are busy. Shared cores lower the first alone."""
    warnings.filterwarnings("ignore", ".* too many for one window")
    paths: dict[str, tuple[int, int, int, dict[str, Any]]] = {
        "static, distance 5": (5, 5, 2_000_000, {"name": "static"}),
        "static, distance 15": (15, 15, 30_000, {"name": "static"}),
        "adaptive": (5, 50, 60_000, {"name": "adaptive"}),
        "windows": (5, 200, 2048, {"name": "adaptive-stream"}),
        "a long run": (7, 100_000, 4, {"name": "static"}),
    }
    for title, (distance, cycles, count, options) in paths.items():
        shots = packed_shots(circuit := stim_memory(SURFACE, distance, 0.001, cycles), count)
        compare_threads(title, circuit, shots, options)
    model = qptorch.FaultModel.from_stim_circuit(qptorch.surface_code(7, cycles=100))
    field = showcase_strike(model)
    shots = np.packbits(qptorch.sample(model, field, shots=512, seed=2026).detections, axis=1, bitorder="little")
    compare_threads("struck genie", model, shots, {"name": "genie", "field": field, "solver": "tiered"})
    compare_threads("struck adaptive", model, shots, {"name": "adaptive"})


def compare_threads(title: str, source: Any, shots: np.ndarray, options: dict[str, Any]) -> None:
    works = [functools.partial(ours(source, threads=count, **options), shots) for count in (1, 2)]
    (one, two), started = seconds(*works), time.process_time()
    elapsed = seconds(works[1], repeats=1)[0]
    print(f"{title}: {one / two:.2f}, with {(time.process_time() - started) / elapsed:.2f} busy", flush=True)


if __name__ == "__main__":
    app()
