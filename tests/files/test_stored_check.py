"""Version 3 ran a checkpoint without the sensor's check, even where its config said `check = true`."""

import shutil
import tomllib
from pathlib import Path

import optuna
import pytest
from problems import ROOT, needs_native

from qptorch.cli import run
from qptorch.studies.labels import labels_of
from qptorch.studies.stats_file import read_stats

pytestmark = needs_native


@pytest.fixture(autouse=True)
def stored(cli):
    shutil.copytree(ROOT / "tests/stored/v3/checkpoint_and_check", ".", dirs_exist_ok=True)
    shutil.copy(ROOT / "tests/stored/v2/network.pt", ".")


def test_its_rows_are_kept_apart_from_those_with_the_check(cli):
    (old,) = read_stats(Path("stats.csv"))
    cli("sweep sweep.toml --out stats.csv")
    kept, new = rows = read_stats(Path("stats.csv"))
    assert kept == old and new.json_metadata["settings"]["sensor"]["check"] and len(set(labels_of(rows))) == 2


@pytest.mark.parametrize(("name", "checks"), [("qptorch", False), ("new", True)])
def test_its_study_goes_on_without_the_check_and_a_new_one_has_it(name, checks, capfd):
    config = Path("study.toml").read_text()
    for trials in (2, 3):
        Path("study.toml").write_text(config.replace("trials = 1", f"trials = {trials}"))
        assert (
            run(["tune", "study.toml", "--out", "best.toml", "--storage", "study.journal", "--study_name", name]) == 0
        )
        assert ("goes on without it" in capfd.readouterr().err) != checks
    storage = optuna.storages.JournalStorage(optuna.storages.journal.JournalFileBackend("study.journal"))
    assert optuna.load_study(study_name=name, storage=storage).trials[-1].user_attrs["check"] == checks
    assert tomllib.loads(Path("best.toml").read_text())["sensor"]["check"] == checks
