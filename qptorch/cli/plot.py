"""qptorch plot"""

from qptorch.base.errors import InputError, choose
from qptorch.cli.flags import Pipe, given, warn_unused
from qptorch.cli.models import NO_FILES, ModelFiles
from qptorch.files.atomic import check_paths


def plot(
    source: Pipe,
    /,
    *,
    out: Pipe,
    kind: str | None = None,
    shot: int | None = None,
    where: list[str] | None = None,
    group_by: str | None = None,
    observable: int | None = None,
    discard: str | None = None,
    flux: float | None = None,
    against: str | None = None,
    files: ModelFiles = NO_FILES,
) -> None:
    """Draw a sweep's statistics, or a field.

    Args:
        source: Statistics (.csv), or a field (.npz).
        out: A .png, .pdf or .svg file.
        kind: For statistics: rates (the default), time, threshold, floor, observables, discard, mse or ratios. For a
            field: field (the default), or layout, which needs --circuit.
        shot: Which estimate to draw, from a file of estimates; 0 by default.
        where: Keeps the rows with KEY=VALUE. It may be repeated, also for further values of one key.
        group_by: The key that chooses the colours; decoder by default. With strike_index, strikes are not pooled.
        observable: Counts only this one's failures.
        discard: For floor: alarmed, or the confidence below which a run is discarded. By default both, with 5.
        flux: For floor: muons for each square centimetre and minute; 1 by default, as at sea level.
        against: For floor: distance, pitch, another key, or label for bars. By default the one that varies.
    """
    check_paths({"the source": source, **files.paths()}, {"--out": out})
    from qptorch.physics.field import Field
    from qptorch.plots import fields
    from qptorch.plots.selection import chosen_rows
    from qptorch.plots.statistics import KINDS, save_picture

    usual = "field" if source.suffix.lower() == ".npz" else "rates"
    kind = choose("kind", kind or usual, [*KINDS, "field", "layout"])
    of_rows, of_floor = (
        given(group_by=group_by, observable=observable),
        given(flux=flux, against=against, discard=discard),
    )
    unused = {"shot": shot} if kind in KINDS else {"where": where, **of_rows}
    warn_unused(
        f"to --kind {kind}", **unused, **of_floor if kind != "floor" else {}, **vars(files) if kind != "layout" else {}
    )
    if kind == "field":
        fields.plot_field(Field.load(source, shot=shot or 0), source.stem, out)
    elif kind == "layout":
        fields.plot_layout(Field.load(source, shot=shot or 0), files.load().xy_mm, out)
    else:
        options = of_rows | (of_floor if kind == "floor" else {})
        save_picture(chosen_rows(source, _filters(where or [])), kind, out, **options)


def _filters(conditions: list[str]) -> dict[str, list[str]]:
    filters: dict[str, list[str]] = {}
    for key, equals, value in (each.partition("=") for each in conditions):
        if not equals:
            raise InputError(f"--where takes KEY=VALUE, as in decoder=static, not {key!r}")
        filters.setdefault(key.strip(), []).append(value.strip())
    return filters
