"""Runs the entrants one after another, and reports time beside failures."""

import concurrent.futures
import multiprocessing
import platform
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qptorch.base.errors import InputError, choose, first_line
from qptorch.base.tensors import CPU, SHOT_MULTIPLE, checked_device
from qptorch.base.version import VERSION
from qptorch.bench.entrants import FIRST_BATCH, OURS, PEERS, Predict, Problem
from qptorch.bench.memory_limit import usable_bytes
from qptorch.bench.stage_times import device_report
from qptorch.decoding.decoder import Decoder
from qptorch.decoding.presets import READY_PRESETS
from qptorch.files.versions import FORMAT_VERSIONS

DEFAULT_ENTRANTS = (*OURS, *PEERS)
_MEMORY_SHARE = 0.6
_Timing = tuple[list[float], np.ndarray]  # seconds for each shot, in each sample; predictions for the first shots


def race(
    problem: Problem,
    detections: np.ndarray,
    observables: np.ndarray,
    names: Sequence[str],
    seconds: float,
    repeats: int,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> dict[str, Any]:
    """A peer stops after `seconds`, so each row says how many of the first shots it decoded."""
    names = [choose("entrant", name.strip(), [*DEFAULT_ENTRANTS, *READY_PRESETS]) for name in names]
    rows, failed, skipped = {}, {}, {}
    for done, name in enumerate(names):
        progress(done, len(names))
        stages = {}
        if name not in PEERS:
            predict = OURS[name][0](problem) if name in OURS else problem.ours(name)
            times, predictions = _time_ours(predict, detections, repeats)
            stages = device_report(predict.decoder, detections) if checked_device(problem.device) != CPU else {}
        else:
            try:
                times, predictions = _time_peer_on_threads(problem, name, detections, seconds)
            except (ImportError, ValueError, MemoryError, concurrent.futures.BrokenExecutor) as error:
                skipped[name] = "not installed" if isinstance(error, ImportError) else first_line(error)
                continue
        failed[name] = (predictions != observables[: len(predictions)]).any(1)
        low, median, high = (1e3 * np.percentile(times, [25, 50, 75])).tolist()
        counts = {"shots": len(predictions), "failures": int(failed[name].sum())}
        rows[name] = {"ms_per_shot": median, "quartiles_ms": [low, high], **counts, **stages}
    for name, row in rows.items():
        if "strong" in rows and name in PEERS:
            row["strong_failures_on_these_shots"] = int(failed["strong"][: row["shots"]].sum())
        if name in OURS and (peer := OURS[name][1]) in rows:
            row["speedup_over_ldpc"] = rows[peer]["ms_per_shot"] / row["ms_per_shot"]
    return {
        "format_version": FORMAT_VERSIONS["report"],
        "qptorch": VERSION,
        "machine": platform.machine(),
        "backend": Decoder(problem.model, "static", window=1, device=problem.device).backend,
        "threads": problem.threads,
        "detectors": problem.model.num_detectors,
        "mechanisms": problem.model.num_mechanisms,
        "edges": problem.graph.edges,
        "results": rows,
        "skipped": skipped,
    }


def _time_ours(predict: Predict, detections: np.ndarray, repeats: int) -> _Timing:
    predict(detections[:SHOT_MULTIPLE])  # builds graphs and compiles kernels, as a peer's constructor does
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        predictions = predict(detections)
        times.append((time.perf_counter() - started) / len(detections))
    return times, predictions


def _time_peer_on_threads(problem: Problem, name: str, detections: np.ndarray, seconds: float) -> _Timing:
    """Peers hold the GIL, so more threads means as many processes, each with a share of the shots."""
    workers = min(problem.threads, len(detections))
    free = usable_bytes() * _MEMORY_SHARE
    if workers > 1 and workers * problem.peer_bytes(name) > free:
        size = workers * problem.peer_bytes(name) / 2**30
        raise InputError(f"{workers} processes of it would take {size:.0f} GB; use fewer --threads")
    if workers == 1:
        return _time_peer(problem, name, detections, seconds)
    with concurrent.futures.ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        futures = [pool.submit(_time_peer, problem, name, detections[i::workers], seconds) for i in range(workers)]
        times, predictions = zip(*(future.result() for future in futures), strict=True)
    whole = min(map(len, predictions))
    interleaved = np.stack([part[:whole] for part in predictions], axis=1).reshape(whole * workers, -1)
    return [each / workers for part in times for each in part], interleaved


def _time_peer(problem: Problem, name: str, detections: np.ndarray, seconds: float) -> _Timing:
    predict, times, predictions, first, size = PEERS[name](problem), [], [], 0, FIRST_BATCH.get(name, 1)
    deadline = time.perf_counter() + seconds
    while first < len(detections) and (not first or time.perf_counter() < deadline):
        started = time.perf_counter()
        predictions.append(predict(detections[first : first + size]))
        elapsed = time.perf_counter() - started
        times.append(elapsed / len(predictions[-1]))
        first, size = first + size, min(4 * size, 64) if elapsed < 0.05 else size  # a fast peer gets batches
    return times, np.concatenate(predictions)
