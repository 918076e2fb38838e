"""qptorch bench"""

import json
from pathlib import Path

from qptorch.base.errors import require_count
from qptorch.cli.console import print_table, progress_bar
from qptorch.cli.flags import (
    Device,
    warn_unused,
)
from qptorch.cli.models import NO_FILES, ModelFiles
from qptorch.files.atomic import atomic_output, check_paths, outputs_together

_SENSING_ON_A_GPU = ["adaptive", "em", "ekf"]


def bench(
    *,
    code: str | None = None,
    cycles: int | None = None,
    files: ModelFiles = NO_FILES,
    field: Path | None = None,
    shots: int | None = None,
    only: str | None = None,
    seconds: float = 5.0,
    repeats: int = 3,
    out: Path = Path("qptorch-bench.json"),
    plot: Path | None = None,
    device: Device = "cpu",
    threads: int = 1,
) -> None:
    """Time qptorch beside the installed decoders, on the same shots and the true priors.

    Args:
        code: A built-in code, which gets a surrogate strike; surface7 by default. --circuit or --dem replaces it.
        cycles: Of the built-in code; 20 by default.
        field: The field to sample under.
        shots: 256, or 4,096 on a GPU.
        only: Entrants, separated by commas; all by default. Decoders such as em or adaptive can be named too, and
            on a GPU a built-in code gets adaptive, em and ekf by default.
        seconds: A peer starts no further shot after this long.
        repeats: How often each of ours is timed.
        out: The figures, as JSON.
        plot: Failures against time. By default --out, with .png for its extension.
        threads: For ours and for every peer.
    """
    from qptorch.base.tensors import checked_device, checked_threads
    from qptorch.bench.entrants import Problem
    from qptorch.bench.race import DEFAULT_ENTRANTS, race
    from qptorch.circuits.shots.sampling import sample
    from qptorch.physics.field import Field
    from qptorch.plots.canvas import check_picture_path
    from qptorch.plots.races import plot_race
    from qptorch.studies.ensembles import showcase_strike

    plot = plot or (out.with_suffix(".png") if out.suffix.lower() == ".json" else None)
    check_paths({**files.paths(), "--field": field}, {"--out": out, "--plot": plot})
    if plot:
        check_picture_path(plot)
    if is_own := bool(files.circuit or files.dem):
        warn_unused("with --circuit or --dem", code=code, cycles=cycles)
    is_gpu = checked_device(device).type != "cpu"
    names = only.split(",") if only else [*DEFAULT_ENTRANTS, *_SENSING_ON_A_GPU * (is_gpu and not is_own)]
    default_shots = 4096 if is_gpu else 256
    shots = require_count("shots", default_shots if shots is None else shots)
    truth = Field.load(field) if field else None
    model = files.load(code or "surface7", 20 if cycles is None else cycles)
    if truth is None and not is_own:
        truth = showcase_strike(model)
    with outputs_together(), atomic_output(out) as file, progress_bar("decoders timed", len(names)) as progress:
        detections, observables = (part.numpy() for part in sample(model, truth, shots=shots, seed=0))
        problem = Problem(model, truth, device, checked_threads(threads))
        report = race(problem, detections, observables, names, seconds, require_count("repeats", repeats), progress)
        file.write(json.dumps(report, indent=2).encode() + b"\n")
        if plot:
            plot_race(report, plot)
    print("{detectors} detectors, {mechanisms} mechanisms; {backend}; threads: {threads}".format(**report))
    keys = ["shots", "failures", "strong_failures_on_these_shots", "speedup_over_ldpc"]
    rows = [
        [name, row["ms_per_shot"], "{:.4g} to {:.4g}".format(*row["quartiles_ms"]), *map(row.get, keys)]
        for name, row in report["results"].items()
    ]
    print_table(["decoder", "median ms", "quartiles", "shots", "failures", "strong's, same shots", "times ldpc"], rows)
    for name, reason in report["skipped"].items():
        print(f"{name} was skipped: {reason}")
    if is_gpu:
        _print_stages({name: row for name, row in report["results"].items() if "stages_ms" in row})


def _print_stages(results: dict[str, dict]) -> None:
    rows = [
        [name, row["ms_per_shot"], row["model_ms_per_shot"], max(row["model_ms"], key=row["model_ms"].get)]
        for name, row in results.items()
    ]
    print_table(["decoder", "measured ms", "the model's ms", "the model's limit"], rows)
    stages = list(dict.fromkeys(stage for row in results.values() for stage in row["stages_ms"]))
    print("Milliseconds a shot in each stage, with no overlap between batches:")
    print_table(["decoder", *stages], [[name, *map(row["stages_ms"].get, stages)] for name, row in results.items()])
