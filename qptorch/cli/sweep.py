"""qptorch sweep"""

import warnings
from pathlib import Path

from qptorch.cli.console import print_table, progress_bar
from qptorch.cli.flags import (
    Plugins,
    Threads,
    given,
    loaded_plugins,
)
from qptorch.files.atomic import check_paths


def sweep(
    config: Path,
    /,
    *,
    out: Path,
    scheduler: str | None = None,
    wait_minutes: float | None = None,
    plugin: Plugins = None,
    device: str = "cpu",
    threads: Threads = None,
) -> None:
    """Run or resume a Monte Carlo sweep.

    Args:
        config: The sweep, as TOML.
        out: Statistics in sinter's CSV. Rows that it already holds are not run again.
        scheduler: The address of a Dask scheduler. Without it the sweep runs here.
        wait_minutes: How long to wait while the scheduler has no workers. A day, by default.
        device: Where to decode: cpu, cuda or cuda:N. Or cuda:all, for a worker on each GPU of this machine.
    """
    from qptorch.studies.floor import failure_rate
    from qptorch.studies.labels import labels_of
    from qptorch.studies.split_rows import assessment_of, is_split, repeats_of
    from qptorch.studies.sweep import run_sweep

    check_paths({"the config": config}, {"--out": out})
    with progress_bar("shots decoded") as progress:
        totals = run_sweep(
            config,
            out,
            plugins=loaded_plugins(plugin),
            scheduler=scheduler,
            progress=progress,
            device=device,
            threads=threads,
            **given(wait_minutes=wait_minutes),
        )
    rows = []
    for label, row in zip(labels_of(totals, ["code", "cycles", "strike", "decoder"]), totals, strict=True):
        counts, note = [row.shots, row.errors], " weighted" * bool(row.custom_counts["strikes"])
        if is_split(row.json_metadata):
            counts, note = [None, None], f" from {sum(each.decodes for each in repeats_of(row)):,} decodes"
            if doubts := assessment_of(row).doubts:
                warnings.warn(f"the rate of {label} is not to be trusted: {'; '.join(doubts)}", stacklevel=2)
        rows.append([label, *counts, "{:.3g} [{:.3g}, {:.3g}]".format(*failure_rate(row)) + note])
    print_table(["row", "shots", "failures", "rate [95% interval]"], rows)
    for label, row in zip((each[0] for each in rows), totals, strict=True):
        if row.custom_counts["observable_shots"]:
            each = (
                row.custom_counts[f"observable_{index}_errors"] for index in range(row.json_metadata["observables"])
            )
            print(f"{label}: failures of each observable:", *each)
