"""qptorch decode"""

import contextlib
import sys
from pathlib import Path
from typing import Any

import numpy as np

from qptorch.base.errors import InputError
from qptorch.base.statistics import rate_text
from qptorch.cli.console import STANDARD_STREAM, Input, Pipe, progress_bar
from qptorch.cli.decode_outputs import sensing_outputs
from qptorch.cli.models import NO_FILES, ModelFiles
from qptorch.decoding.config import read_decoder_config
from qptorch.decoding.decoder import Decoder, pipeline_of
from qptorch.files.atomic import refuse_overwrites
from qptorch.files.shots import ShotFormat, read_all_shots, read_shots, shot_writer
from qptorch.physics.field import Field


def decode(
    *,
    files: ModelFiles = NO_FILES,
    in_: Input = STANDARD_STREAM,
    in_format: ShotFormat = "01",
    out: Pipe = STANDARD_STREAM,
    out_format: ShotFormat = "01",
    decoder: str | None = None,
    config: Path | None = None,
    obs_in: Path | None = None,
    obs_in_format: ShotFormat = "01",
    field: Path | None = None,
    field_out: Path | None = None,
    bursts_out: Path | None = None,
    heatmap_out: Path | None = None,
    window: str | None = None,
    stride: int | None = None,
    solver: str | None = None,
    device: str = "cpu",
    threads: int | None = None,
    backend: str = "auto",
) -> None:
    """Predict observable flips from detection events.

    Args:
        in_: Detection events.
        out: Predicted observable flips.
        decoder: adaptive (the default), adaptive-stream, static (the default with --dem alone), uniform, genie, em,
            em-window or ekf.
        config: A decoder's settings as TOML. Flags win over the file.
        obs_in: The true flips. Prints the failure rate.
        field: The true field. Only genie reads it.
        field_out: Saves each shot's estimated density as .npz.
        bursts_out: Saves each shot's burst diagnostics as CSV.
        heatmap_out: Draws the most strongly struck shot's estimate.
        window: Cycles in a window, or `all`.
        stride: Cycles committed from each window.
        solver: paper or strong.
        backend: auto, native, triton or torch.
    """
    outputs = [out, field_out, bursts_out, heatmap_out]
    refuse_overwrites([*files.paths(), in_, config, obs_in, field], outputs)
    cycles = int(window) if window and window.lstrip("-").isdecimal() else window
    flags = {"decoder": decoder, "window": cycles, "stride": stride, "solver": solver}
    options: dict[str, Any] = {} if files.circuit else {"decoder": "static"}
    options |= read_decoder_config(config) if config else {}
    options |= {name: value for name, value in flags.items() if value is not None}
    truth = Field.load(field) if field else None
    model = files.load()
    seen = truth if options.get("decoder") == "genie" else None
    chosen = Decoder(model, field=seen, device=device, threads=threads, backend=backend, **options)

    sizes = {"detectors": model.num_detectors, "observables": model.num_observables}
    actual = None
    if obs_in:
        actual = read_all_shots(read_shots(obs_in, obs_in_format, kind="observables", **sizes), model.num_observables)
    shots = failures = 0
    with contextlib.ExitStack() as stack:
        write = stack.enter_context(shot_writer(out, out_format, "observables"))
        record = stack.enter_context(sensing_outputs(chosen, field_out, bursts_out, heatmap_out))
        progress = stack.enter_context(progress_bar("shots decoded"))
        for piece in read_shots(in_, in_format, kind="detectors", **sizes):
            if actual is not None and shots + len(piece) > len(actual):
                raise InputError(f"{in_} has more shots than the {len(actual)} of {obs_in}")
            for chunk in pipeline_of(chosen).chunks(
                piece, corrections=False, density=any(outputs[1:]), first_shot=shots
            ):
                write(predictions := chunk.predictions.numpy())
                record(chunk)
                if actual is not None:
                    failures += int(np.any(predictions != actual[shots : shots + len(predictions)], axis=1).sum())
                progress(shots := shots + len(predictions), None if actual is None else len(actual))
        if actual is not None and shots != len(actual):
            raise InputError(f"{in_} has {shots} shots, but {obs_in} has {len(actual)}")
        write(np.zeros((0, model.num_observables), bool))
        record.finish()
    if actual is not None:
        report = f"{failures} failures in {shots} shots: rate {rate_text(failures, shots)} (95% interval)"
        print(report, file=sys.stderr if str(out) in ("-", "/dev/stdout") else sys.stdout)
