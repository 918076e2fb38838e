"""qptorch bench"""

import json
from pathlib import Path

from qptorch.base.errors import require_count
from qptorch.base.tensors import checked_device, checked_threads
from qptorch.bench.entrants import Problem
from qptorch.bench.race import DEFAULT_ENTRANTS, race
from qptorch.circuits.codes import named_code
from qptorch.circuits.fault_model import FaultModel
from qptorch.circuits.sampling import sample
from qptorch.cli.console import print_table, progress_bar
from qptorch.cli.models import NO_FILES, ModelFiles
from qptorch.files.atomic import atomic_output, refuse_overwrites
from qptorch.physics.field import Field
from qptorch.studies.ensembles import showcase_strike


def bench(
    *,
    code: str = "surface7",
    cycles: int = 20,
    files: ModelFiles = NO_FILES,
    field: Path | None = None,
    shots: int | None = None,
    only: str = ",".join(DEFAULT_ENTRANTS),
    seconds: float = 5.0,
    repeats: int = 3,
    out: Path = Path("qptorch-bench.json"),
    device: str = "cpu",
    threads: int = 1,
) -> None:
    """Time qptorch beside the installed decoders, on the same shots and the true priors.

    Args:
        code: A built-in code, which gets a surrogate strike. --circuit or --dem replaces it.
        field: The field to sample under.
        shots: 256, or 4,096 on a GPU.
        only: Entrants, separated by commas. Decoders such as em or adaptive can be named too.
        seconds: A peer starts no further shot after this long.
        repeats: How often each of ours is timed.
        out: The figures, as JSON.
    """
    refuse_overwrites([*files.paths(), field], [out])
    default_shots = 4096 if checked_device(device).type == "cuda" else 256
    shots = require_count("shots", default_shots if shots is None else shots)
    truth = Field.load(field) if field else None
    model = files.load() if any(files.paths()) else FaultModel.from_stim_circuit(named_code(code, cycles))
    if truth is None and not any(files.paths()):
        truth = showcase_strike(model)
    with atomic_output(out) as file, progress_bar("decoders timed") as progress:
        detections, observables = (part.numpy() for part in sample(model, truth, shots=shots, seed=0))
        problem = Problem(model, truth, device, checked_threads(threads))
        report = race(
            problem, detections, observables, only.split(","), seconds, require_count("repeats", repeats), progress
        )
        file.write(json.dumps(report, indent=2).encode() + b"\n")
    print("{detectors} detectors, {mechanisms} mechanisms; {backend}; threads: {threads}".format(**report))
    keys = ["shots", "failures", "strong_failures_on_these_shots", "speedup_over_ldpc"]
    rows = [
        [name, row["ms_per_shot"], "{:.4g} to {:.4g}".format(*row["quartiles_ms"]), *map(row.get, keys)]
        for name, row in report["results"].items()
    ]
    print_table(["decoder", "median ms", "quartiles", "shots", "failures", "strong's, same shots", "times ldpc"], rows)
    for name, reason in report["skipped"].items():
        print(f"{name} was skipped: {reason}")
