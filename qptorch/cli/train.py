"""qptorch train"""

import sys
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from qptorch.base.errors import InputError
from qptorch.cli.console import progress_bar
from qptorch.cli.flags import STANDARD_STREAM, Appended, OptionalPipe, ShotFiles, ShotFormat, Threads, warn_unused
from qptorch.cli.models import ModelFiles
from qptorch.files.atomic import check_paths

Files = Annotated[list[Path] | None, Parameter(consume_multiple=True, allow_leading_hyphen=False)]
Shots = Annotated[list[Path] | None, Parameter(name="--in", consume_multiple=True)]


def train(
    *,
    circuit: Annotated[list[Path], Parameter(consume_multiple=True)],
    out: Path,
    in_: Shots = None,
    in_format: ShotFormat = None,
    obs_in: Files = None,
    obs_in_format: ShotFormat = None,
    in_includes_appended_observables: Appended = False,
    records: Files = None,
    sweep_bits: Files = None,
    sweep_bits_format: ShotFormat = None,
    field: Files = None,
    dem: Files = None,
    positions: OptionalPipe = None,
    pitch_mm: float | None = None,
    hardware: OptionalPipe = None,
    minutes: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    plot: Path | None = None,
    device: str = "cpu",
    threads: Threads = None,
) -> None:
    """Train a sensor for the decoder `learned`: on a chip's recordings, or else on simulated bursts.

    To pool experiments of one chip, repeat --circuit, --in and --obs_in. After a kill, the same command resumes.

    Args:
        circuit: The Stim circuit that was run, or is to be simulated.
        out: The checkpoint.
        in_: Detection events, in recorded order.
        obs_in: The true flips of their observables.
        records: Raw measurement records, in place of --in and --obs_in.
        sweep_bits: The sweep bits of each shot of --records.
        field: Field files, or folders of them, to simulate in place of synthetic bursts.
        dem: An error model: the background of a simulation, or where the calibration of a recording starts.
        positions: A CSV table (qubit, x, y) in place of QUBIT_COORDS.
        pitch_mm: The length of one unit of position, 1 by default.
        hardware: A TOML file with the tables gate_times and transmon.
        minutes: The most time to learn for: by default 15 for recordings, and 5 for a simulation.
        steps: How many steps to learn for. For recordings, the default is three passes over the shots.
        seed: Chooses the held-out shots, the first weights and the simulated bursts.
        plot: Saves a picture of the learning curve.
        device: Where the network runs: cpu, cuda or cuda:N.
    """
    lists = {"circuit": circuit, "in": in_, "obs_in": obs_in, "records": records, "sweep_bits": sweep_bits, "dem": dem}
    rows = _experiments({flag: paths for flag, paths in lists.items() if paths})
    fields = [file for path in field or () for file in (_fields_in(path) if path.is_dir() else [path])]
    for inputs in [*rows, {"positions": positions, "hardware": hardware}, *({"field": each} for each in fields)]:
        check_paths({f"--{flag}": path for flag, path in inputs.items()}, {"--out": out, "--plot": plot})
    from qptorch.plots.canvas import check_picture_path
    from qptorch.plots.learning import plot_learning
    from qptorch.training.train import train as run

    if plot:
        check_picture_path(plot)
    chip: dict[str, Any] = {"positions": positions, "pitch_mm": pitch_mm, "hardware": hardware}
    models = [ModelFiles(circuit=row["circuit"], dem=row.get("dem"), **chip).load() for row in rows]
    shots: list[Any] = []
    if in_ or records:
        formats: dict[str, Any] = {"in_format": in_format, "sweep_bits_format": sweep_bits_format}
        formats["in_includes_appended_observables"] = in_includes_appended_observables
        read = [_read(model, row, formats, obs_in_format) for model, row in zip(models, rows, strict=True)]
        shots = list(zip(*read, strict=True))
    elif obs_in or sweep_bits:
        raise InputError("--obs_in and --sweep_bits go with recorded shots; give --in or --records too")
    else:
        warn_unused("without --in", in_format=in_format, obs_in_format=obs_in_format)
    budget: dict[str, Any] = {"minutes": minutes, "steps": steps, "seed": seed, "device": device, "threads": threads}
    try:
        with progress_bar("training; percent done", 100) as bar:
            report = run(
                models, *shots, out=out, fields=fields or None, progress=lambda x: bar(int(100 * x), 100), **budget
            )
    except KeyboardInterrupt:
        print("qptorch: interrupted; the same command resumes the training", file=sys.stderr)
        raise
    print(report, file=sys.stderr if str(plot) == "-" else sys.stdout)
    if plot:
        plot_learning(report, plot)


def _experiments(lists: dict[str, list[Path]]) -> list[dict[str, Any]]:
    """One circuit, or one error model, may serve several recordings."""
    count = max(map(len, lists.values()))
    for flag, paths in lists.items():
        if len(paths) != count and not (len(paths) == 1 and flag in ("circuit", "dem")):
            most = next(other for other in lists if len(lists[other]) == count)
            raise InputError(f"--{most} names {count} files, and --{flag} {len(paths)}; give one for each experiment")
    return [{flag: paths[row % len(paths)] for flag, paths in lists.items()} for row in range(count)]


def _fields_in(folder: Path) -> list[Path]:
    if not (files := sorted(folder.glob("*.npz"))):
        raise InputError(f"--field {folder} holds no .npz file")
    return files


def _read(model: Any, row: dict[str, Path], formats: dict[str, Any], obs_in_format: str | None) -> tuple[Any, Any]:
    import numpy as np

    from qptorch.circuits.model.fault_model import folded_of
    from qptorch.cli.shot_input import ShotInput
    from qptorch.files.shots import read_all_shots, read_shots, shot_format_of

    files = ShotFiles(
        in_=row.get("in", STANDARD_STREAM), records=row.get("records"), sweep_bits=row.get("sweep_bits"), **formats
    )
    files.paths()  # refuses detections and records together
    sizes = {"detectors": model.num_detectors, "observables": model.num_observables}
    source = ShotInput(files, folded_of(model).origin.circuit, **sizes)
    if not ("obs_in" in row or files.records or files.in_includes_appended_observables):
        raise InputError("training on --in needs each shot's true flips; give --obs_in, or raw --records")
    pieces = [(bits.dense().numpy(), flips) for bits, flips in source]
    if not pieces:
        raise InputError(f"{source.path} has no shots")
    detections, flips = map(np.concatenate, zip(*pieces, strict=True))
    if path := row.get("obs_in"):
        named = shot_format_of(path, obs_in_format, sizes["observables"])
        flips = read_all_shots(read_shots(path, named, kind="observables", **sizes), sizes["observables"])
        if len(flips) != len(detections):
            raise InputError(f"{source.path} has {len(detections)} shots, but {path} has {len(flips)}")
    return detections, flips
