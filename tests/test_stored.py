"""Files as each release wrote them. Never rewrite one: add a folder for a new version."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import sinter
import torch
from problems import ROOT, model_of

from qptorch import Decoder, Field, nn, surface_code
from qptorch.circuits.fault_model import faults_of
from qptorch.cli.models import ModelFiles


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
