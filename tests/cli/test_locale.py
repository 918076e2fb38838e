"""Batch jobs often run under an ASCII locale."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import qptorch
from qptorch.studies.stats_file import read_stats

ASCII = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONIOENCODING": ""}
RUN_EACH = "import sys; from qptorch.cli import run; sys.exit(max([run(line.split()) for line in sys.argv[1:]]))"
SWEEP = """
codes = ["puce-é.stim"]
max_shots = 8
strikes = [{ name = "rayé", kind = "files", files = "frappé*.npz" }]
decoders = [{ config = "réglé.toml" }]
"""
STUDY = """
decoder = "adaptive"
code = "puce-é.stim"
trials = 1
strikes = { count = 1 }
sensor = { checkpoint = "pesé.pt" }
space.false_alarm_rate = { low = 0.01, high = 0.1 }
"""


@pytest.mark.skipif(sys.getfilesystemencoding() != "utf-8", reason="the test itself writes names with accents")
def test_accents_survive_an_ascii_locale_and_name_the_same_rows(cli):
    (folder := Path("été")).mkdir()
    (folder / "puce-é.stim").write_text(str(qptorch.surface_code(3, cycles=2)), "utf-8")
    qptorch.muon_strike(0, duration_us=3).save(folder / "frappé.npz")
    qptorch.nn.BurstNetwork.load().save(folder / "pesé.pt")
    for name, text in (("s", SWEEP), ("t", STUDY), ("réglé", 'sensor = { checkpoint = "pesé.pt" }')):
        (folder / f"{name}.toml").write_text(text, "utf-8")
    sweep = "sweep été/s.toml --out été/s.csv --threads 1"
    tune = "tune été/t.toml --out été/best.toml --study_name étude --threads 1"
    commands = [sweep, tune, "plot été/frappé.npz --out é.svg", "sweep --help"]
    done = subprocess.run([sys.executable, "-c", RUN_EACH, *commands], env=os.environ | ASCII, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert rb"ray\xe9" in done.stdout and "wrote été/best.toml".encode() in done.stdout
    assert "frappé" in Path("é.svg").read_text("utf-8")
    assert Path(tomllib.loads((folder / "best.toml").read_text("utf-8"))["sensor"]["checkpoint"]).is_file()
    cli(sweep)
    cli(tune)
    assert [(row.json_metadata["strike"], row.shots) for row in read_stats(folder / "s.csv")] == [("rayé", 8)]
    assert (folder / "best.journal").read_bytes().count(b'"datetime_complete"') == 1
