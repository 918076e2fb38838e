"""qptorch tune"""

from pathlib import Path

from qptorch.cli.console import print_table, progress_bar
from qptorch.cli.flags import (
    Device,
    Plugins,
    Threads,
    loaded_plugins,
)
from qptorch.files.atomic import check_paths
from qptorch.files.names import readable_name


def tune(
    config: Path,
    /,
    *,
    out: Path | None = None,
    storage: str | None = None,
    study_name: str = "qptorch",
    plugin: Plugins = None,
    device: Device = "cpu",
    threads: Threads = None,
) -> None:
    """Tune a decoder or a design with Optuna. Run it again to resume, or in several processes at once.

    Args:
        config: The study, as TOML.
        out: The best settings, as a decoder's config. NAME.tuned.toml here by default.
        storage: A journal file or a database URL. The output's name with .journal by default.
        study_name: Which study in the storage.
    """
    from qptorch.studies.tune import run_tuning

    loaded_plugins(plugin)
    out = out or Path(f"{config.stem}.tuned.toml")
    storage = storage or str(out.with_suffix(".journal"))
    study_name = readable_name(study_name)
    check_paths({"the config": config}, {"--out": out, "--storage": None if "://" in storage else Path(storage)})
    with progress_bar("trials") as progress:
        study = run_tuning(
            config,
            out,
            storage=storage,
            study_name=study_name,
            progress=progress,
            device=device,
            threads=threads,
        )
    print_table(["setting", "best"], list(study.best_params.items()))
    print(f"objective {study.user_attrs['problem']['objective']} {study.best_value:.4g}; wrote {out}")
