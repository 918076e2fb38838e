"""qptorch tune"""

from pathlib import Path

from qptorch.base.errors import InputError
from qptorch.cli.console import print_table, progress_bar
from qptorch.files.atomic import refuse_overwrites
from qptorch.studies.tune import STUDY_NAME, run_tuning


def tune(
    config: Path,
    /,
    *,
    out: Path | None = None,
    storage: str | None = None,
    study_name: str = STUDY_NAME,
    device: str = "cpu",
    threads: int | None = None,
) -> None:
    """Tune a sensor's settings with Optuna. Run it again to resume, or in several processes at once.

    Args:
        config: The study, as TOML.
        out: The best settings, as a decoder's config. NAME.tuned.toml here by default.
        storage: A journal file or a database URL. The output's name with .journal by default.
    """
    out = out or Path(f"{config.stem}.tuned.toml")
    storage = storage or str(out.with_suffix(".journal"))
    if not out.parent.is_dir():
        raise InputError(f"cannot write {out}: the directory {out.parent} does not exist")
    refuse_overwrites([config], [out, Path(storage)])
    with progress_bar("trials") as progress:
        study = run_tuning(
            config, out, storage=storage, study_name=study_name, progress=progress, device=device, threads=threads
        )
    print_table(["setting", "best"], list(study.best_params.items()))
    print(f"objective {study.best_value:.4g}; wrote {out}")
