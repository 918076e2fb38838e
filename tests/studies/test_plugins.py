"""Users' own sensors and solvers, and sinter's decoders, in the commands."""

import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pymatching
import pytest
import torch
from problems import ROOT, noisy_circuit

from qptorch.studies import chunks
from qptorch.studies.labels import labels_of
from qptorch.studies.stats_file import read_stats
from qptorch.studies.sweep_config import read_sweep

SWEEP = 'codes = "surface3"\ncycles = 4\nmax_shots = 64\nchunk_shots = 32\nstrikes = { count = 2, xy_mm = [0, 0] }\n'
OWN = """decoders = [
    { decoder = "drift", solver = { base = "ldpc", iterations = 5 }, sensor = { gain = 0.5 }, window = 3 },
    "drift", "ldpc", "padding",
]"""
NETWORK = """import torch, qptorch
def build(model):
    bias = torch.load("bias.pt")
    return lambda detections: bias.expand(len(detections), model.num_cycles, len(model.xy_mm))
qptorch.register_sensor("level", build)
"""


@pytest.fixture(autouse=True)
def users_file(cli):
    shutil.copy(ROOT / "tests/decoding/users_file.py", "mine.py")


def counts(path):
    return {row.strong_id: (row.shots, row.errors) for row in read_stats(Path(path))}


def test_a_sweep_on_dask_imports_the_plugin_on_its_workers_and_counts_as_here(cli):
    distributed = pytest.importorskip("distributed")
    Path("s.toml").write_text(SWEEP + OWN)
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster:
        cli(f"sweep s.toml --out far.csv --plugin mine --scheduler {cluster.scheduler_address}")
    cli("sweep s.toml --out near.csv --plugin mine.py")
    assert counts("far.csv") == counts("near.csv") and len(counts("near.csv")) == 4


def test_no_file_imports_a_plugin_and_its_rows_are_plotted_without_it(cli):
    Path("s.toml").write_text(SWEEP + OWN)
    cli("sweep s.toml --out s.csv --plugin mine")
    for name in ("mine", "drift", "ldpc"):
        Path(f"{name}.py").write_text("raise SystemExit('imported')")
    script = "from qptorch.cli import run\n"
    script += "print(run('sweep s.toml --out s.csv'.split()), run('plot s.csv --out s.png'.split()))"
    done = subprocess.run([sys.executable, "-P", "-c", script], capture_output=True, text=True)
    assert done.stdout.split()[-2:] == ["1", "0"] and "needs --plugin" in done.stderr, done.stderr


def test_a_row_is_named_by_the_plugins_settings_and_weights(cli):
    Path("network.py").write_text(NETWORK)
    for bias, gain in (-12.0, 1), (-12.0, 1), (-12.0, 2), (-12.001, 2):
        torch.save(torch.tensor(bias), "bias.pt")
        Path("s.toml").write_text(SWEEP + f'decoders = ["level", {{ decoder = "drift", sensor.gain = {gain} }}]')
        cli("sweep s.toml --out s.csv --plugin network --plugin mine")
    rows = read_stats(Path("s.csv"))
    assert sorted(row.decoder for row in rows) == ["drift"] * 2 + ["level"] * 2 and len(set(labels_of(rows))) == 4
    assert {row.shots for row in rows} == {64} and rows[0].custom_counts["mse_micro"]


def test_weights_that_change_with_every_build_are_refused(cli):
    Path("unseeded.py").write_text(
        NETWORK.replace('torch.load("bias.pt")', 'torch.tensor(__import__("random").random())')
    )
    Path("s.toml").write_text(SWEEP + 'decoders = "level"')
    cli("sweep s.toml --out s.csv --plugin unseeded", fails="other weights each time")


def test_decode_rate_and_tune_take_a_plugin(cli):
    cli("sample --code surface3 --cycles 4 --shots 20 --out run")
    files = "--circuit run/circuit.stim --in run/detections.b8 --out flips.01 --decoder drift --plugin mine"
    assert "in 20 shots" in cli(f"decode {files} --solver ldpc --obs_in run/observables.01")
    cli(f"decode {files} --field_out estimates.npz", fails="estimates no density")
    assert "direct sampling" in cli("rate --code surface3 --cycles 2 --noise 0.02 --decoder drift --plugin mine")
    study = 'decoder = "drift"\nsolver = "ldpc"\ncode = "surface3"\ncycles = 4\ntrials = 3\nstrikes.count = 1\n'
    Path("t.toml").write_text(study + 'objective = "failure_rate"\nspace.gain = { low = 0, high = 1 }')
    cli("tune t.toml --out best.toml --plugin mine")
    assert 0 <= tomllib.loads(Path("best.toml").read_text())["sensor"]["gain"] <= 1
    cli(f"decode {files} --config best.toml")


@pytest.mark.parametrize(
    ("plugin", "named"), [("absent", "No module named"), ("absent.py", "there is no"), ("bad", "Zero")]
)
def test_a_plugin_that_does_not_load_is_named(plugin, named, cli):
    Path("bad.py").write_text("1 / 0")
    cli(f"rate --code surface3 --plugin {plugin}", fails=named)


def test_sinters_decoders_see_our_shots_and_not_their_observables(cli):
    (circuit := noisy_circuit("repetition_code:memory", rounds=4, p=0.05)).to_file("c.stim")
    names = 'decoders = ["pymatching", "PyMatching-correlated", "padding", "vacuous"]\n'
    Path("s.toml").write_text('codes = "c.stim"\nmax_shots = 256\nstrikes.kind = "none"\n' + names)
    cli("sweep s.toml --out s.csv --plugin mine:sinter_decoders")
    errors = {row.decoder: row.errors for row in read_stats(Path("s.csv"))}
    (group,) = chunks.draw_chunks(read_sweep(Path("s.toml"))[1][0], torch.device("cpu"), (range(256),))
    bits = np.unpackbits(group.bits.numpy(), axis=1, bitorder="little")[:, : circuit.num_detectors + 1]
    matching = pymatching.Matching.from_stim_circuit(circuit)
    assert errors["pymatching"] == (matching.decode_batch(bits[:, :-1]) != bits[:, -1:]).sum()
    assert errors["padding"] == errors["vacuous"] == bits[:, -1].sum() > errors["pymatching-correlated"]
    Path("s.toml").write_text(SWEEP + 'decoders = { decoder = "pymatching", window = 3 }')
    cli("sweep s.toml --out s.csv", fails="window does not apply")
