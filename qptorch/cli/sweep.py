"""qptorch sweep"""

from pathlib import Path

from qptorch.base.statistics import rate_text
from qptorch.cli.console import print_table, progress_bar
from qptorch.files.atomic import refuse_overwrites
from qptorch.studies.sweep import run_sweep


def sweep(
    config: Path, /, *, out: Path, scheduler: str | None = None, device: str = "cpu", threads: int | None = None
) -> None:
    """Run or resume a Monte Carlo sweep.

    Args:
        config: The sweep, as TOML.
        out: Statistics in sinter's CSV. Rows that it already holds are not run again.
        scheduler: The address of a Dask scheduler. Without it the sweep runs here.
        threads: For each worker.
    """
    refuse_overwrites([config], [out])
    with progress_bar("shots decoded") as progress:
        totals = run_sweep(config, out, scheduler=scheduler, progress=progress, device=device, threads=threads)
    keys = ["code", "cycles", "strike", "strike_index"]
    rows = [
        [*map(row.json_metadata.get, keys), row.decoder, row.shots, row.errors, rate_text(row.errors, row.shots)]
        for row in totals
    ]
    print_table([*keys, "decoder", "shots", "failures", "rate [95% interval]"], rows)
