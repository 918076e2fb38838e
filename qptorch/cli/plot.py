"""qptorch plot"""

from pathlib import Path
from typing import Literal

from qptorch.cli.models import NO_FILES, ModelFiles
from qptorch.files.atomic import refuse_overwrites
from qptorch.physics.field import Field
from qptorch.plots import fields, sweeps
from qptorch.studies.stats_file import read_stats

_OF_STATISTICS = {
    "rates": sweeps.plot_rates,
    "mse": sweeps.plot_mse,
    "time": sweeps.plot_time,
    "ratios": sweeps.plot_ratios,
}


def plot(
    source: Path,
    /,
    *,
    out: Path,
    kind: Literal["rates", "mse", "time", "ratios", "field", "layout"] | None = None,
    shot: int = 0,
    files: ModelFiles = NO_FILES,
) -> None:
    """Draw a sweep's statistics, or a field.

    Args:
        source: Statistics (.csv) for rates, mse, time and ratios; a field (.npz) for field and layout.
        out: A .png, .pdf or .svg file.
        kind: rates for statistics and field for a field, by default. layout needs --circuit.
        shot: Which estimate to draw, from a file of estimates.
    """
    refuse_overwrites([source, *files.paths()], [out])
    kind = kind or ("field" if source.suffix.lower() == ".npz" else "rates")
    if kind == "field":
        fields.plot_field(Field.load(source, shot=shot), source.stem, out)
    elif kind == "layout":
        fields.plot_layout(Field.load(source, shot=shot), files.load().xy_mm, out)
    else:
        _OF_STATISTICS[kind](read_stats(source), out)
