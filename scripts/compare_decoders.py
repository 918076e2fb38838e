"""Decodes the shots in a folder, as `qptorch sample` writes one, and prints each decoder's failures and time."""

import functools
import time
from pathlib import Path
from typing import Any

import cyclopts
import stim

import qptorch
from qptorch.base.statistics import rate_text
from qptorch.bench.entrants import Problem

ROWS: dict[str, dict[str, Any]] = {
    "uniform-all": {"name": "uniform", "window": "all"},
    "genie-strong": {"name": "genie", "solver": "strong"},
    "genie-tiered": {"name": "genie", "solver": "tiered"},
    "ekf-diagonal": {"name": "ekf", "sensor": {"covariance": "diagonal"}},
}
DEFAULT_ROWS = "uniform,uniform-all,static,adaptive-stream,adaptive,genie,genie-tiered"


def main(
    folder: Path, /, *, only: str = DEFAULT_ROWS, shots: int | None = None, pitch_mm: float = 1.0, threads: int = 1
) -> None:
    """`only` takes decoders, the names in ROWS, and correlated PyMatching as matching or matching-genie."""
    model = qptorch.FaultModel.from_stim_circuit(stim.Circuit.from_file(folder / "circuit.stim"), pitch_mm=pitch_mm)
    read = stim.read_shot_data_file
    detections = read(path=folder / "detections.b8", format="b8", num_detectors=model.num_detectors)[:shots]
    observables = read(path=folder / "observables.01", format="01", num_observables=model.num_observables)[:shots]
    problem = functools.partial(Problem, model, device="cpu", threads=threads)
    struck, blind = problem(qptorch.Field.load(folder / "field.npz")), problem(None)
    for row in only.split(","):
        if row.startswith("matching"):
            predict = (struck if row == "matching-genie" else blind).pymatching(correlated=True)
        else:
            predict = struck.ours(**ROWS.get(row, {"name": row}))
        predict(detections[:1])  # builds the graphs
        started = time.perf_counter()
        failures = int((predict(detections) != observables).any(1).sum())
        each_ms = 1e3 * (time.perf_counter() - started) / len(detections)
        rate = rate_text(failures, len(detections))
        print(f"{row:16} {failures:5} of {len(detections)}  {rate}  {each_ms:.3g} ms a shot", flush=True)


if __name__ == "__main__":
    cyclopts.run(main)
