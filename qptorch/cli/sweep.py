"""qptorch sweep"""

from pathlib import Path

from qptorch.cli.console import print_table, progress_bar
from qptorch.cli.flags import (
    Device,
    Threads,
)
from qptorch.files.atomic import check_paths


def sweep(
    config: Path, /, *, out: Path, scheduler: str | None = None, device: Device = "cpu", threads: Threads = None
) -> None:
    """Run or resume a Monte Carlo sweep.

    Args:
        config: The sweep, as TOML.
        out: Statistics in sinter's CSV. Rows that it already holds are not run again.
        scheduler: The address of a Dask scheduler. Without it the sweep runs here.
    """
    from qptorch.studies.floor import failure_rate
    from qptorch.studies.labels import labels_of
    from qptorch.studies.sweep import run_sweep

    check_paths({"the config": config}, {"--out": out})
    with progress_bar("shots decoded") as progress:
        totals = run_sweep(config, out, scheduler=scheduler, progress=progress, device=device, threads=threads)
    rows = [
        [
            label,
            row.shots,
            row.errors,
            "{:.3g} [{:.3g}, {:.3g}]".format(*failure_rate(row)) + " weighted" * bool(row.custom_counts["strikes"]),
        ]
        for label, row in zip(labels_of(totals, ["code", "cycles", "strike", "decoder"]), totals, strict=True)
    ]
    print_table(["row", "shots", "failures", "rate [95% interval]"], rows)
