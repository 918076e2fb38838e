"""qptorch rate"""

import json as json_text
from pathlib import Path
from typing import Any

from qptorch.cli.console import progress_bar
from qptorch.cli.flags import (
    Checkpoint,
    OptionalPipe,
    Plugins,
    checkpoint_file,
    given,
    loaded_plugins,
    warn_unused,
    window_of,
)
from qptorch.cli.models import NO_FILES, ModelFiles
from qptorch.files.atomic import check_paths


def rate(
    *,
    files: ModelFiles = NO_FILES,
    code: str | None = None,
    cycles: int | None = None,
    noise: float | None = None,
    field: OptionalPipe = None,
    decoder: str | None = None,
    checkpoint: Checkpoint = None,
    config: OptionalPipe = None,
    window: str | None = None,
    stride: int | None = None,
    solver: str | None = None,
    seed: int | None = None,
    spread: float = 2.0,
    max_decodes: int | None = None,
    max_seconds: float | None = None,
    json: bool = False,
    plot: Path | None = None,
    plugin: Plugins = None,
    device: str | None = None,
    threads: int | None = None,
) -> None:
    """Estimate a failure rate, however small.

    Args:
        code: A built-in code, in place of --circuit or --dem.
        cycles: Of the built-in code; 10 by default.
        noise: Its circuit noise. Without it, the background is the baseline T1.
        field: A strike on top of the background. Only genie sees it.
        decoder: As for decode, or one of sinter's, such as pymatching or pymatching-correlated.
        config: A decoder's settings as TOML. Flags win over the file.
        window: Cycles in a window, or `all`.
        stride: Cycles committed from each window.
        solver: tiered, deep, min-weight, strong or paper.
        seed: Repeats a run.
        spread: It stops once the interval's top is under this many times its bottom.
        max_decodes: A budget that stops it sooner.
        max_seconds: Another.
        json: Prints everything as JSON.
        plot: Draws the rate against the noise, with the directly sampled points.
        device: Where to decode: cpu (the default), cuda or cuda:N.
        threads: How many of the host's threads to use. All, by default.
    """
    check_paths(
        {**files.paths(), "--field": field, "--config": config, "--checkpoint": checkpoint_file(checkpoint)},
        {"--plot": plot},
    )
    from qptorch.decoding.config import read_decoder_config
    from qptorch.decoding.recipe import default_decoder
    from qptorch.decoding.stored import with_checkpoint
    from qptorch.physics.field import Field
    from qptorch.plots.canvas import check_picture_path
    from qptorch.plots.ladders import plot_ladder
    from qptorch.rare.rate import failure_rate

    loaded_plugins(plugin)
    if plot:
        check_picture_path(plot)
    if files.circuit or files.dem:
        warn_unused("with --circuit or --dem", code=code, cycles=cycles, noise=noise)
    strike = Field.load(field) if field else None
    model = files.load(code, 10 if cycles is None else cycles, **given(noise=noise))
    options = given(decoder=decoder, window=window_of(window), stride=stride, solver=solver)
    options = read_decoder_config(config, options, default_decoder(model)) if config else options
    options = with_checkpoint(options, checkpoint)
    options |= given(device=device, threads=threads, seed=seed, max_decodes=max_decodes, max_seconds=max_seconds)
    with progress_bar("decodes", max_decodes) as progress:
        found = failure_rate(model, field=strike, spread=spread, progress=lambda n: progress(n, max_decodes), **options)
    print(json_text.dumps(_report(found), indent=2) if json else _summary(found))
    if plot:
        plot_ladder(found, plot)


def _report(found: Any) -> dict[str, Any]:
    from qptorch.files.versions import FORMAT_VERSIONS

    return (
        {"format_version": FORMAT_VERSIONS["report"], "trusted": found.trusted}
        | vars(found)
        | {
            "lightest": [str(each) for each in found.lightest],
            "ladder": [{"noise": noise, "rate": value} for noise, value in found.ladder],
            "samples": [each._asdict() for each in found.samples],
        }
    )


def _summary(found: Any) -> str:
    how = "splitting" if found.method == "splitting" else "direct sampling"
    interval = f"{found.rate:.3g} [{found.low:.3g}, {found.high:.3g}] (95% interval)"
    lines = [f"rate {interval}, by {how} with {found.decodes:,} decodes"]
    lines += [f"Not to be trusted: {doubt}" for doubt in found.doubts]
    lines += [f"Stopped by {found.stopped_by}"] * bool(found.stopped_by)
    lines += [f"The lightest failure that it met has {len(each)} faults:\n{each}" for each in found.lightest[:1]]
    return "\n".join(lines)
