"""qptorch plot"""

import functools
from collections.abc import Callable

from qptorch.base.errors import choose
from qptorch.cli.flags import Pipe, warn_unused
from qptorch.cli.models import NO_FILES, ModelFiles
from qptorch.files.atomic import check_paths


def plot(
    source: Pipe,
    /,
    *,
    out: Pipe,
    kind: str | None = None,
    shot: int | None = None,
    flux: float | None = None,
    against: str | None = None,
    files: ModelFiles = NO_FILES,
) -> None:
    """Draw a sweep's statistics, or a field.

    Args:
        source: Statistics (.csv), or a field (.npz).
        out: A .png, .pdf or .svg file.
        kind: For statistics: rates (the default), time, threshold, floor, discard, mse or ratios. For a field: field
            (the default), or layout, which needs --circuit.
        shot: Which estimate to draw, from a file of estimates; 0 by default.
        flux: For floor: muons for each square centimetre and minute; 1 by default, as at sea level.
        against: For floor: distance or pitch. By default the pitch, if it varies.
    """
    check_paths({"the source": source, **files.paths()}, {"--out": out})
    from qptorch.physics.field import Field
    from qptorch.plots import design, fields, sweeps
    from qptorch.studies.stats_file import read_stats

    along = choose("axis", against, ["distance", "pitch"]) if against else None
    of_statistics: dict[str, Callable[..., None]] = {
        "rates": sweeps.plot_rates,
        "time": sweeps.plot_time,
        "threshold": design.plot_threshold,
        "floor": functools.partial(design.plot_floor, flux=1.0 if flux is None else flux, against=along),
        "discard": sweeps.plot_discard,
        "mse": sweeps.plot_mse,
        "ratios": sweeps.plot_ratios,
    }
    kind = choose(
        "kind", kind or ("field" if source.suffix.lower() == ".npz" else "rates"), [*of_statistics, "field", "layout"]
    )
    unused: dict = {"shot": shot} if kind in of_statistics else {}
    unused |= ({} if kind == "floor" else {"flux": flux, "against": against}) | (
        {} if kind == "layout" else vars(files)
    )
    warn_unused(f"to --kind {kind}", **unused)
    if kind == "field":
        fields.plot_field(Field.load(source, shot=shot or 0), source.stem, out)
    elif kind == "layout":
        fields.plot_layout(Field.load(source, shot=shot or 0), files.load().xy_mm, out)
    else:
        of_statistics[kind](read_stats(source), out)
