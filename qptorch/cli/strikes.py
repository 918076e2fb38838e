"""qptorch strikes"""

from collections.abc import Iterable
from pathlib import Path

from qptorch.base.errors import require_count
from qptorch.physics.chip import CHIP_MM, THICKNESS_MM
from qptorch.physics.field import Field
from qptorch.physics.g4cmp import ELECTRODE_UM3, fields_from_hits
from qptorch.physics.muon import muon_strike


def strikes(
    *,
    out: Path,
    count: int = 64,
    seed: int = 0,
    duration_us: float = 110.0,
    onset_us: float = 0.0,
    chip_mm: float = CHIP_MM,
    hits: Path | None = None,
    electrode_um3: float = ELECTRODE_UM3,
    thickness_mm: float = THICKNESS_MM,
) -> None:
    """Write surrogate strikes, or convert G4CMP hits, as field files.

    Args:
        out: A directory.
        seed: Of the first strike; the others follow.
        hits: A G4CMP hit file. Each of its events becomes a field, in place of the surrogates.
        electrode_um3: For hits: the volume of the electrode in each grid cell.
        thickness_mm: For hits: only those on the top face count.
    """
    fields: Iterable[tuple[str, Field]]
    if hits:
        events = fields_from_hits(
            hits, duration_us=duration_us, electrode_um3=electrode_um3, chip_mm=chip_mm, thickness_mm=thickness_mm
        )
        fields = ((f"run{run}-event{event:05}", field) for (run, event), field in events.items())
    else:
        seeds = range(seed, seed + require_count("count", count))
        options = {"duration_us": duration_us, "onset_us": onset_us, "chip_mm": chip_mm}
        fields = ((f"surrogate-{each:05}", muon_strike(each, xy_mm=None, **options)) for each in seeds)
    written = 0
    for name, field in fields:
        out.mkdir(parents=True, exist_ok=True)
        field.save(out / f"{name}.npz")
        written += 1
    print(f"wrote {written} fields to {out}")
