"""qptorch decode"""

import contextlib
import sys
from pathlib import Path
from typing import Any

from qptorch.base.errors import InputError
from qptorch.cli.console import progress_bar
from qptorch.cli.flags import (
    PIPED_SHOTS,
    STANDARD_STREAM,
    Checkpoint,
    Device,
    OptionalPipe,
    Pipe,
    Plugins,
    ShotFiles,
    ShotFormat,
    Threads,
    checkpoint_file,
    given,
    loaded_plugins,
    warn_unused,
    window_of,
)
from qptorch.cli.models import NO_FILES, ModelFiles
from qptorch.files.atomic import check_paths, outputs_together


def decode(
    *,
    files: ModelFiles = NO_FILES,
    recording: ShotFiles = PIPED_SHOTS,
    out: Pipe = STANDARD_STREAM,
    out_format: ShotFormat = None,
    decoder: str | None = None,
    checkpoint: Checkpoint = None,
    config: OptionalPipe = None,
    obs_in: OptionalPipe = None,
    obs_in_format: ShotFormat = None,
    error_probabilities: OptionalPipe = None,
    mechanism_probabilities: OptionalPipe = None,
    measurement_errors: OptionalPipe = None,
    erased: OptionalPipe = None,
    field: OptionalPipe = None,
    confidence_out: OptionalPipe = None,
    observable_confidence_out: OptionalPipe = None,
    field_out: OptionalPipe = None,
    bursts_out: OptionalPipe = None,
    heatmap_out: OptionalPipe = None,
    window: str | None = None,
    stride: int | None = None,
    solver: str | None = None,
    plugin: Plugins = None,
    device: Device = "cpu",
    threads: Threads = None,
    backend: str = "auto",
) -> None:
    """Predict observable flips from detection events.

    Args:
        out: Predicted observable flips. With --records, the corrected observables: the recorded flips XOR those.
        decoder: adaptive (the default), adaptive-stream, static (the default without qubit positions), uniform, genie,
            learned, em, em-window, ekf or a plug-in's.
        config: A decoder's settings as TOML. Flags win over the file.
        obs_in: The true flips. Prints the failure rate.
        error_probabilities: A .npy array [shots, errors] of each shot's priors, in the flattened model's order; or a
            sparse .npz with those that differ.
        mechanism_probabilities: The same, [shots, mechanisms], in the fault model's order.
        measurement_errors: A .npy array [shots, measurements]: the chance that each record is wrong.
        erased: A .npy array [shots, cycles, qubits] that marks leaked or lost qubits.
        field: The true field. Only genie reads it.
        confidence_out: Saves a line for each shot: the log-odds that its prediction is right.
        observable_confidence_out: The same for each observable alone, separated by spaces.
        field_out: Saves each shot's estimates of every kind of noise as .npz.
        bursts_out: Saves each shot's burst, with its kind, place and strength, as CSV.
        heatmap_out: Draws the most strongly struck shot's estimates.
        window: Cycles in a window, or `all`. A run that is too long for one gets windows by itself.
        stride: Cycles committed from each window.
        solver: tiered (the default of static and adaptive), deep, min-weight, strong, paper or a plug-in's.
        backend: auto, native, triton or torch.
    """
    extras = {
        "--confidence_out": confidence_out,
        "--observable_confidence_out": observable_confidence_out,
        "--field_out": field_out,
        "--bursts_out": bursts_out,
        "--heatmap_out": heatmap_out,
    }
    side_files = given(
        error_probabilities=error_probabilities,
        mechanism_probabilities=mechanism_probabilities,
        measurement_errors=measurement_errors,
        erased=erased,
    )
    inputs = given(checkpoint=checkpoint_file(checkpoint), config=config, obs_in=obs_in, field=field, **side_files)
    check_paths(
        {**files.paths(), **recording.paths(), **{f"--{name}": path for name, path in inputs.items()}},
        {"--out": out, **extras},
    )
    import numpy as np

    from qptorch.base.statistics import rate_text
    from qptorch.circuits.model.fault_model import folded_of
    from qptorch.cli.decode_inputs import pieces_with_side_information
    from qptorch.cli.decode_outputs import Recorder
    from qptorch.cli.shot_input import ShotInput
    from qptorch.decoding.decoder import pipeline_of
    from qptorch.decoding.engine import Wanted
    from qptorch.files.shots import output_format_of, read_all_shots, read_shots, shot_format_of, shot_writer

    loaded_plugins(plugin)
    flags = {"decoder": decoder, "window": window_of(window), "stride": stride, "solver": solver}
    chosen = _decoder(files, config, field, checkpoint, flags, device=device, threads=threads, backend=backend)
    sizes = {"detectors": chosen.model.num_detectors, "observables": chosen.model.num_observables}
    source, actual = ShotInput(recording, folded_of(chosen.model).origin.circuit, **sizes), None
    if obs_in:
        obs_in_format = shot_format_of(obs_in, obs_in_format, sizes["observables"])
        actual = read_all_shots(read_shots(obs_in, obs_in_format, kind="observables", **sizes), sizes["observables"])
    else:
        warn_unused("without --obs_in", obs_in_format=obs_in_format)
    shots, failures, total = 0, 0, source.total if actual is None else len(actual)
    failures_of_each = np.zeros(sizes["observables"], int)
    with outputs_together(), contextlib.ExitStack() as stack:
        write = stack.enter_context(shot_writer(out, output_format_of(out, out_format), "observables"))
        record = Recorder(stack, chosen, *extras.values())
        progress = stack.enter_context(progress_bar("shots decoded", total))
        by_observable = bool(observable_confidence_out)
        wanted = Wanted(False, record.needs_estimates, record.needs_confidence, observable_confidence=by_observable)
        for piece, recorded, side_info in pieces_with_side_information(source, side_files, pipeline_of(chosen)):
            if actual is not None and shots + piece.shots > len(actual):
                raise InputError(f"{source.path} has more shots than the {len(actual)} of {obs_in}")
            truth = recorded if actual is None else actual[shots:]
            for chunk in pipeline_of(chosen).chunks(piece, wanted, shots, side_info):
                done = len(predictions := chunk.predictions.numpy())
                write(predictions ^ recorded[:done] if recording.records else predictions)
                record(chunk)
                if truth.shape[1]:
                    failures += int((wrong := predictions != truth[:done]).any(1).sum())
                    failures_of_each += wrong.sum(0)
                truth, recorded = truth[done:], recorded[done:]
                progress(shots := shots + done, total)
        if actual is not None and shots != len(actual):
            raise InputError(f"{source.path} has {shots} shots, but {obs_in} has {len(actual)}")
        write(np.zeros((0, sizes["observables"]), bool))
        record.finish()
    if actual is not None or recording.in_includes_appended_observables or recording.records:
        report = f"{failures} failures in {shots} shots: rate {rate_text(failures, shots)} (95% interval)"
        if len(failures_of_each) > 1:
            report += f"\nfailures of each observable: {' '.join(map(str, failures_of_each))}"
        is_piped = any(str(path) in ("-", "/dev/stdout") for path in (out, *extras.values()))
        print(report, file=sys.stderr if is_piped else sys.stdout)


def _decoder(
    files: ModelFiles,
    config: Path | None,
    field: Path | None,
    checkpoint: str | None,
    flags: dict[str, Any],
    **hardware: Any,
) -> Any:
    from qptorch.decoding.config import read_decoder_config
    from qptorch.decoding.decoder import Decoder
    from qptorch.decoding.presets import preset_named
    from qptorch.decoding.recipe import default_decoder
    from qptorch.decoding.stored import with_checkpoint
    from qptorch.physics.field import Field

    options, model = given(**flags), files.load()
    options = read_decoder_config(config, options, default_decoder(model)) if config else options
    options = with_checkpoint(options, checkpoint)
    truth, is_genie = Field.load(field) if field else None, preset_named(options.get("decoder")).needs_field
    chosen = Decoder(model, field=truth if is_genie else None, **options, **hardware)
    name, is_windowed = chosen.config["decoder"], chosen.config["window"] != "all"
    if not is_genie:
        warn_unused(f"to `{name}`, since only genie may see it", field=field)
    if not files.circuit and chosen.model.num_cycles == 1:
        warn_unused(
            "with --dem alone, whose detectors have no time coordinate", window=flags["window"], stride=flags["stride"]
        )
    elif not is_windowed:
        warn_unused("when the window is the whole run", stride=flags["stride"])
    if files.circuit and name in ("static", "uniform"):
        warn_unused(f"to `{name}`, which needs no positions", positions=files.positions, pitch_mm=files.pitch_mm)
    return chosen
