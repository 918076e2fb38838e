"""qptorch strikes"""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from qptorch.base.errors import doubt_unit, require_count
from qptorch.cli.console import progress_bar
from qptorch.cli.flags import (
    OptionalPipe,
    given,
    warn_unused,
)
from qptorch.files.atomic import check_paths, output_directory


def strikes(
    *,
    out: Path,
    count: int | None = None,
    seed: int | None = None,
    duration_us: float = 110.0,
    onset_us: float | None = None,
    chip_mm: float | None = None,
    hardware: OptionalPipe = None,
    hits: OptionalPipe = None,
    electrode_um3: float | None = None,
    thickness_mm: float | None = None,
    top_z_mm: float | None = None,
) -> None:
    """Write surrogate strikes, or convert G4CMP hits, as field files.

    Args:
        out: A directory.
        count: Of surrogate strikes; 64 by default.
        seed: Of the first strike, 0 by default; the others follow.
        duration_us: How long each field lasts.
        onset_us: When the muon arrives; 0 by default.
        chip_mm: The side of the square chip; 40 by default.
        hardware: A TOML file, whose tables chip and transmon describe what is struck.
        hits: A G4CMP hit file. Each of its events becomes a field, in place of the surrogates.
        electrode_um3: For hits: the volume of the electrode in each grid cell; 1,000 by default.
        thickness_mm: For hits: only those on the top face count; 0.525 by default.
        top_z_mm: For hits: the height of the top face. By default half the thickness, or where the hits show it.
    """
    from qptorch.circuits.hardware.hardware_file import read_hardware
    from qptorch.physics.chip import Chip
    from qptorch.physics.field import Field
    from qptorch.physics.g4cmp import fields_from_hits
    from qptorch.physics.muon import muon_strike

    check_paths({"--hits": hits, "--hardware": hardware}, {})
    doubt_unit("duration_us", duration_us, 0.5, 1e6)
    fields: Iterable[tuple[str, Field]]
    tables = read_hardware(hardware) if hardware else {}
    values = {name: value for name, value in tables.get("transmon", {}).items() if name in Chip.model_fields}
    chip = Chip.parse(values := values | tables.get("chip", {}) | given(chip_mm=chip_mm))
    for_hits: dict[str, Any] = {"electrode_um3": electrode_um3, "thickness_mm": thickness_mm, "top_z_mm": top_z_mm}
    if hits:
        warn_unused("with --hits", count=count, seed=seed, onset_us=onset_us)
        events = fields_from_hits(hits, duration_us=duration_us, chip_mm=chip.side_mm, chip=chip, **given(**for_hits))
        fields, total = ((_event_name(*key), field) for key, field in events.items()), len(events)
    else:
        warn_unused("without --hits", **for_hits)
        doubt_unit("onset_us", onset_us, 1e-3, 1e6)
        total = require_count("count", 64 if count is None else count)
        seeds = range(seed or 0, (seed or 0) + total)
        shape: dict[str, Any] = {"duration_us": duration_us, "onset_us": onset_us or 0.0, "chip": values}
        fields = ((f"surrogate-{each:05}", muon_strike(each, **shape)) for each in seeds)
    with output_directory(out), progress_bar("fields written", total) as progress:
        for done, (name, field) in enumerate(fields, 1):
            field.save(out / f"{name}.npz")
            progress(done, total)
    print(f"wrote {total} fields to {out}")


def _event_name(run: int, event: int, simulation: int = 1) -> str:
    return f"run{run}-event{event:05}" + f"-simulation{simulation}" * (simulation > 1)
