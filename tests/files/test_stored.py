"""Files as each release wrote them. Never rewrite one: add a folder for a new version."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import optuna
import pytest
import sinter
import stim
import torch
from problems import ROOT, model_of

from qptorch import Decoder, FaultModel, Field, nn, surface_code
from qptorch.circuits.model.fault_model import faults_of
from qptorch.cli import run
from qptorch.cli.models import ModelFiles
from qptorch.solvers.settings import SOLVERS
from qptorch.studies.floor import failure_rate
from qptorch.studies.labels import labels_of
from qptorch.studies.stats_file import read_stats


@pytest.fixture(autouse=True)
def version_1(cli):
    shutil.copytree(ROOT / "tests/stored/v1", ".", dirs_exist_ok=True)


def test_fields_keep_their_values():
    assert Field.load("grid.npz").at([0, 10], [[5, 0]])[:, 0] == pytest.approx([7e-6, 19e-6])
    assert Field.load("sites.npz").at([5], [[20, -20]])[0, 0] == pytest.approx(8e-6)
    np.testing.assert_array_equal(Field.load("estimates.npz", shot=1).density, np.load("estimates.npz")["density"][1])


def test_configs_keep_their_meaning():
    model = model_of("surface3", 4)
    config = Decoder.from_config(model, "decoder.toml").config
    assert (config["decoder"], config["window"], config["stride"]) == ("ekf", 3, 2)
    assert (config["solver"]["trials"], config["solver"]["post"], config["sensor"]["kappa"]) == (2, "greedy", 0.25)
    surface_code(3, cycles=4).to_file("c.stim")
    faster = ModelFiles(circuit=Path("c.stim"), hardware=Path("hardware.toml")).load()
    assert faster.t_us[-1] < model.t_us[-1] and faults_of(faster).transmon.baseline_t1_us == 50


def test_a_sweep_resumes_without_repeating_a_shot(cli):
    before = Path("stats.csv").read_text()
    cli("sweep sweep.toml --out stats.csv")
    assert Path("stats.csv").read_text() == before
    Path("sweep.toml").write_text(Path("sweep.toml").read_text().replace("max_shots = 64", "max_shots = 96"))
    cli("sweep sweep.toml --out stats.csv")
    assert [row.shots for row in sinter.read_stats_from_csv_files("stats.csv")] == [96] * 4


def test_a_study_keeps_its_trials(cli):
    cli("tune study.toml --out best.toml --storage study.journal")
    assert "kappa = 0.45442347292142526" in Path("best.toml").read_text()


def test_a_checkpoint_loads_and_resumes():
    stored = torch.load("checkpoint.pt", weights_only=True)["prior"]
    assert all(torch.equal(stored[key], x) for key, x in nn.BurstPrior.load("checkpoint.pt").state_dict().items())
    options = ["--out", "checkpoint.pt", "--steps", "3", "--codes", "surface3", "--cycles", "4"]
    lines = subprocess.check_output([sys.executable, ROOT / "scripts/train_sensor.py", *options], text=True)
    assert [line.partition(":")[0] for line in lines.splitlines()][:2] == ["step 2", "step 3"]


def test_a_version_1_config_keeps_the_solver_and_the_sensor_that_it_meant():
    Path("old.toml").write_text('format_version = 1\ndecoder = "adaptive"')
    decoder = Decoder.from_config(model_of("surface3", 4), "old.toml")
    assert decoder.config["solver"] == SOLVERS["strong"].model_dump()
    assert decoder.decode_detailed(np.ones((1, 32))).noise == {}


def test_a_config_without_a_version_resumes_the_rows_of_version_1(cli):
    before = Path("stats.csv").read_text()
    Path("sweep.toml").write_text(Path("sweep.toml").read_text().replace("format_version = 1", ""))
    cli("sweep sweep.toml --out stats.csv")
    assert Path("stats.csv").read_text() == before


def test_files_of_version_2_keep_their_meaning(cli):
    shutil.copytree(ROOT / "tests/stored/v2", ".", dirs_exist_ok=True)
    assert Field.load("readout.npz").at([5], [[0, 0]], "readout")[0, 0] == pytest.approx(0.2)
    assert Field.load("estimates.npz", shot=1).noise["gate"] == pytest.approx(np.load("estimates.npz")["gate"][1])
    config = Decoder.from_config(model_of("surface3", 4), "decoder.toml").config
    assert (config["solver"]["base"], config["solver"]["doubt"]) == ("deep", 5)
    stored = torch.load("network.pt", weights_only=True)["network"]
    assert all(torch.equal(stored[key], x) for key, x in nn.BurstNetwork.load("network.pt").state_dict().items())
    assert FaultModel.from_stim_circuit(stim.Circuit.from_file("circuit.stim")).t_us[1] == pytest.approx(0.921)
    best = Path("best.toml").read_text()
    cli("tune study.toml --out best.toml --storage study.journal")
    assert Path("best.toml").read_text() == best


def test_a_study_of_version_2_goes_on_without_the_sensors_check(cli):
    config = 'decoder = "adaptive"\ncode = "surface3"\ncycles = 4\ntrials = 1\nstrikes.count = 1\n'
    Path("a.toml").write_text(config + "space.false_alarm_rate = { low = 0.01, high = 0.1 }")
    storage = optuna.storages.JournalStorage(optuna.storages.journal.JournalFileBackend("a.journal"))
    optuna.create_study(storage=storage, study_name="old").set_user_attr("format_version", 2)
    for name, is_checked in (("old", False), ("new", True)):
        cli(f"tune a.toml --out best.toml --storage a.journal --study_name {name}")
        assert Decoder.from_config(model_of("surface3", 4), "best.toml").config["sensor"]["check"] == is_checked


def test_rows_of_the_retired_tiered_solver_are_kept_whole_and_apart(capfd):
    shutil.copytree(ROOT / "tests/stored/v2", ".", dirs_exist_ok=True)
    before, old = Path("stats.csv").read_text(), read_stats(Path("stats.csv"))
    assert run(["sweep", "sweep.toml", "--out", "stats.csv"]) == 0
    assert "earlier tiered solver" in capfd.readouterr().err and Path("stats.csv").read_text().startswith(before)
    rows = read_stats(Path("stats.csv"))
    assert rows[:4] == old and [(row.shots, row.json_metadata["format_version"]) for row in rows[4:]] == [(64, 4)] * 4
    labels = labels_of(rows, ["decoder"])
    assert len(set(labels)) == 8 and ["retired" in label for label in labels] == [True] * 4 + [False] * 4


def test_files_of_version_3_open_whole_and_only_their_tiered_rows_start_again(cli):
    shutil.copytree(ROOT / "tests/stored/v3", ".", dirs_exist_ok=True)
    old, best = read_stats(Path("stats.csv")), Path("best.toml").read_text()
    cli("sweep sweep.toml --out stats.csv")
    cli("tune study.toml --out best.toml --storage study.journal")
    rows = read_stats(Path("stats.csv"))
    assert rows[:2] == old and Path("best.toml").read_text() == best
    versions = [(row.decoder, row.json_metadata["format_version"]) for row in rows]
    assert versions == [("static", 3), ("uniform", 2), ("static", 4)]


def test_version_3_rows_from_splitting_keep_their_estimate_and_are_not_pooled(cli):
    shutil.copytree(ROOT / "tests/stored/v3", ".", dirs_exist_ok=True)
    cli("sweep splitting.toml --out splitting.csv")
    old, new = read_stats(Path("splitting.csv"))
    assert failure_rate(old) == pytest.approx((1.3e-5, 9.28e-6, 1.83e-5), rel=0.005)
    assert new.json_metadata["format_version"] == 4 and "retired" in labels_of([old, new])[0]


def test_files_of_version_4_keep_their_meaning(cli):
    shutil.copytree(ROOT / "tests/stored/v4", ".", dirs_exist_ok=True)
    names = "stats.csv", "splitting.csv", "best.toml"
    before = [Path(name).read_text() for name in names]
    cli("sweep sweep.toml --out stats.csv")
    cli("sweep splitting.toml --out splitting.csv")
    cli("tune study.toml --out best.toml --storage study.journal")
    assert [Path(name).read_text() for name in names] == before


def test_rows_of_the_sensor_without_its_check_go_on_without_it(cli, capfd):
    config = 'format_version = 2\ncodes = ["surface3"]\ncycles = [4]\nmax_shots = 32\n[[strikes]]\nkind = "none"\n'
    config += '[[decoders]]\ndecoder = "adaptive"\nsolver = "strong"\n'
    Path("s.toml").write_text(config + 'sensor = { check = false, checkpoint = "version-2" }')
    cli("sweep s.toml --out s.csv")
    before = Path("s.csv").read_text()
    assert '""check""' not in before  # as version 2 wrote them
    Path("s.toml").write_text(config)
    assert run(["sweep", "s.toml", "--out", "s.csv"]) == 0 and "earlier release's defaults" in capfd.readouterr().err
    assert Path("s.csv").read_text() == before
    Path("s.toml").write_text(config + "sensor = { check = true }")
    cli("sweep s.toml --out s.csv")
    assert len(sinter.read_stats_from_csv_files("s.csv")) == 2
