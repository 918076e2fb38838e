from pathlib import Path

import optuna
import pytest
from problems import model_of

from qptorch import Decoder, surface_code
from qptorch.studies.study_storage import host_name

CONFIG = """
decoder = "ekf"
code = "surface3"
cycles = 5
trials = 4
random_trials = 3
shots_per_strike = 32
strikes = { count = 3, xy_mm = [0, 0] }
"""


@pytest.mark.parametrize("storage", ["s.journal", "sqlite:///s.db"])
def test_a_study_resumes_and_its_result_is_a_config(cli, storage):
    command = f"tune c.toml --out best.toml --storage {storage}"
    Path("c.toml").write_text(CONFIG)
    cli(command)
    if storage.endswith("journal"):
        with open(storage, "a") as file:
            file.write('{"op_code": 4, "wor')
    Path("c.toml").write_text(CONFIG.replace("trials = 4", "trials = 6"))
    cli(command)
    journal = optuna.storages.journal
    backend = storage if "://" in storage else journal.JournalStorage(journal.JournalFileBackend(storage))
    study = optuna.load_study(study_name="qptorch", storage=backend)
    assert len({trial.params["kappa"] for trial in study.trials}) == len(study.trials) == 6
    assert (
        study.best_params.items() <= Decoder.from_config(model_of("surface3", 5), "best.toml").config["sensor"].items()
    )

    Path("c.toml").write_text(CONFIG + 'objective = "failure_rate"')
    cli(command, fails="another objective")
    assert "objective" in cli(f"{command} --study_name rates")


def test_a_mistyped_space_is_refused(cli):
    Path("c.toml").write_text(CONFIG + "space = { kapa = { low = 0, high = 1 } }")
    cli("tune c.toml", fails="did you mean 'kappa'")


def test_a_stim_file_can_be_tuned_and_a_killed_trial_is_failed(cli):
    surface_code(3, cycles=4).to_file("c.stim")
    Path("c.toml").write_text(CONFIG.replace("surface3", "c.stim"))
    study = optuna.create_study(study_name="qptorch", storage="sqlite:///s.db")
    study.ask().set_user_attr("process", [host_name(), 2**22 + 1])  # past the largest process number
    cli("tune c.toml --out best.toml --storage sqlite:///s.db")
    assert study.trials[0].state.name == "FAIL" and len(study.trials) == 5
