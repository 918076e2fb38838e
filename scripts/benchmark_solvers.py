"""The solvers and the sensor beside their peers, on one thread and the same shots. Times are CPU times.

A case is a folder as `qptorch sample` writes one. A wild case has struck.stim, the truth, in place of field.npz.
"""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cyclopts
import numpy as np
import pymatching
import scipy.special
import stim

import qptorch
from qptorch.base.statistics import rate_text
from qptorch.bench.entrants import Problem
from qptorch.bench.memories import stim_memory

app = cyclopts.App(help=__doc__)


def timed(name: str, predict: Callable, shots: tuple[np.ndarray, np.ndarray], unit_ms: float = 0) -> tuple[int, float]:
    detections, observables = shots
    predict(detections[:32])  # builds the graphs
    started = time.process_time()
    failures = int((np.asarray(predict(detections)) != observables).any(1).sum())
    each_ms = 1e3 * (time.process_time() - started) / len(detections)
    ratio = f", {each_ms / unit_ms:.3g} times the peer" if unit_ms else ""
    print(
        f"{name}: {failures} of {len(detections)}, {rate_text(failures, len(detections))}, {each_ms:.3g} ms{ratio}",
        flush=True,
    )
    return failures, each_ms


def sure_failures(decoder: qptorch.Decoder, detections: np.ndarray, observables: np.ndarray) -> np.ndarray:
    """All failures, those at a confidence over 9, and as many as that confidence foretells."""
    result = decoder.decode_detailed(detections, corrections=False, density=False)
    failed, sure = np.any(result.predictions.numpy() != observables, 1), np.asarray(result.confidence, float)
    return np.array([failed.sum(), np.sum(failed & (sure > 9)), scipy.special.expit(-sure[sure > 9]).sum()])


def ours(source: Any, name: str, **options: Any) -> Callable:
    return qptorch.Decoder(source, name, threads=1, **options).decode_batch


def load(folder: Path, name: str = "circuit.stim", pitch_mm: float = 1) -> tuple[qptorch.FaultModel, Any]:
    model = qptorch.FaultModel.from_stim_circuit(stim.Circuit.from_file(folder / name), pitch_mm=pitch_mm)
    detections = stim.read_shot_data_file(path=folder / "detections.b8", format="b8", num_detectors=model.num_detectors)
    flips = stim.read_shot_data_file(path=folder / "observables.01", format="01", num_observables=model.num_observables)
    return model, (detections, flips)


@app.command
def cases(
    *folders: Path,
    only: str = "genie:tiered,genie:deep,static,adaptive,adaptive-stream",
    checkpoints: Path | None = None,
) -> None:
    """Rows are decoder, or decoder:solver:window:stride with any part blank. The peer is correlated PyMatching on the
    first case, with true weights. `learned` takes NAME.pt from `checkpoints` for the case NAME, or else what ships.
    """
    unit_ms = 0.0
    for folder in folders:
        (model, shots), field = load(folder), qptorch.Field.load(folder / "field.npz")
        unit_ms = unit_ms or timed("correlated PyMatching", Problem(model, field, "cpu", 1).pymatching(True), shots)[1]
        for row in only.split(","):
            name, solver, window, stride = [*row.split(":"), "", "", ""][:4]
            options: dict[str, Any] = {"solver": solver or None}
            options |= {key: int(cycles) for key, cycles in (("window", window), ("stride", stride)) if cycles}
            options["field"] = field if name == "genie" else None
            if name == "learned":
                options["sensor"] = {"checkpoint": checkpoints / f"{folder.name}.pt" if checkpoints else "shared"}
            timed(f"{folder.name}, {row}", ours(model, name, **options), shots, unit_ms)


@app.command
def wild(*folders: Path, pitch_mm: float = 1.77, only: str = "adaptive,adaptive-stream") -> None:
    """The share of the gap that sensing closes, from `static` to `static` on the struck circuit."""
    for folder in folders:
        model, shots = load(folder, pitch_mm=pitch_mm)
        blind = timed(f"{folder.name}, static", ours(model, "static"), shots)[0]
        told = timed(f"{folder.name}, told", ours(load(folder, "struck.stim")[0], "static"), shots)[0]
        for name in only.split(","):
            failures = timed(f"{folder.name}, {name}", ours(model, name), shots)[0]
            print(f"  gap closed: {(blind - failures) / max(blind - told, 1):.0%}")


@app.command
def circuits(*paths: Path, shots: int = 20_000, only: str = "tiered,deep,strong", tesseract_seconds: float = 0) -> None:
    """Fresh shots of noisy circuits. Tesseract's long beam, if it is installed, decodes the first few."""
    for path in paths:
        circuit = stim.Circuit.from_file(path)
        dem, sampled = (
            circuit.detector_error_model(),
            circuit.compile_detector_sampler(seed=2026).sample(shots, separate_observables=True),
        )
        times = {
            name: timed(f"{path.stem}, {name}", ours(dem, "static", solver=name), sampled)[1]
            for name in only.split(",")
        }
        if tesseract_seconds:
            from tesseract_decoder import tesseract, utils

            beam: dict[str, Any] = {
                "det_beam": 20,
                "beam_climbing": True,
                "no_revisit_dets": True,
                "pqlimit": 1_000_000,
            }
            peer = tesseract.TesseractConfig(
                dem=dem, det_orders=utils.build_det_orders(dem, 21), **beam
            ).compile_decoder()
            started, done = time.process_time(), 0
            while done < shots and time.process_time() < started + tesseract_seconds:
                peer.decode(sampled[0][done])
                done += 1
            each_ms = 1e3 * (time.process_time() - started) / done
            ratios = ", ".join(f"{each_ms / own:,.0f} times {name}" for name, own in times.items())
            print(f"{path.stem}, Tesseract: {each_ms:.4g} ms over {done} shots; {ratios}", flush=True)


@app.command
def sure(*runs: str, solver: str = "deep") -> None:
    """Failures at a confidence over 9. A run is file:shots, or distance:noise:shots for Stim's rotated memory."""
    for run in runs:
        source, _, shots = run.rpartition(":")
        distance, _, noise = source.partition(":")
        task = "surface_code:rotated_memory_x"
        circuit = stim_memory(task, int(distance), float(noise)) if noise else stim.Circuit.from_file(source)
        decoder = qptorch.Decoder(circuit.detector_error_model(), solver=solver, threads=1)
        sampler, step = circuit.compile_detector_sampler(seed=2026), 10**8 // circuit.num_detectors
        started, counts = time.process_time(), np.zeros(3)
        for done in range(0, int(shots), step):
            counts += sure_failures(decoder, *sampler.sample(min(step, int(shots) - done), separate_observables=True))
        each_ms, rate = 1e3 * (time.process_time() - started) / int(shots), rate_text(int(counts[0]), int(shots))
        print(
            f"{run}: {counts[0]:.0f}, {rate}; over 9: {counts[1]:.0f} for {counts[2]:.2g}; {each_ms:.3g} ms", flush=True
        )


@app.command
def distances(*runs: str) -> None:
    """Stim's rotated memories beside correlated PyMatching. A run is distance:noise:shots, as in 11:0.004:200000."""
    for run in runs:
        distance, noise, shots = run.split(":")
        circuit = stim_memory("surface_code:rotated_memory_x", int(distance), float(noise))
        dem, sampler = circuit.detector_error_model(decompose_errors=True), circuit.compile_detector_sampler(seed=2026)
        peer = pymatching.Matching.from_detector_error_model(dem, enable_correlations=True)
        entrants: list[Callable] = [functools.partial(peer.decode_batch, enable_correlations=True), ours(dem, "static")]
        failures, seconds = np.zeros(2, int), np.zeros(2)
        for predict in entrants:
            predict(sampler.sample(32))  # builds the graphs
        for done in range(0, int(shots), step := 10**8 // dem.num_detectors):
            count = min(step, int(shots) - done)
            detections, observables = sampler.sample(count, separate_observables=True, bit_packed=True)
            for index, predict in enumerate(entrants):
                started = time.process_time()
                failures[index] += (np.asarray(predict(detections, bit_packed_shots=True)) != observables).sum()
                seconds[index] += time.process_time() - started
        print(f"{run}: PyMatching {failures[0]}, static {failures[1]}, in {seconds[1] / seconds[0]:.2f} of its time")


if __name__ == "__main__":
    app()
