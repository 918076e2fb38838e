"""Dask and Slurm, on 127.0.0.1. Slurm is three stand-in commands."""

import concurrent.futures
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import sinter
from problems import ROOT

from qptorch import muon_strike
from qptorch.studies import executors
from qptorch.studies.chunks import Job
from qptorch.studies.sweep_config import read_sweep

CONFIG = """
codes = ["surface3"]
cycles = [6]
decoders = ["static", "uniform"]
max_shots = 20000
strikes = { count = 9, xy_mm = [0, 0] }
"""
STAND_INS = {
    "sbatch": 'cp "$1" "job$$.sh"; setsid bash "job$$.sh" > /dev/null 2>&1 < /dev/null & '
    'echo $! >> jobs; echo "Submitted batch job $!"',
    "squeue": 'for job in $(cat jobs); do grep -qs "^State:.[RSD]" "/proc/$job/status" && echo "$job"; done; true',
    "scancel": 'kill -9 -- "-$1" 2> /dev/null; true',
}
LAUNCHER = [sys.executable, ROOT / "scripts/slurm_sweep.py", "c.toml", "--out", "slurm.csv"]


def totals(path):
    return {row.strong_id: (row.shots, row.errors, row.custom_counts) for row in sinter.read_stats_from_csv_files(path)}


@pytest.mark.skipif(sys.platform != "linux", reason="the stand-ins read /proc")
def test_a_killed_slurm_job_is_replaced_and_the_counts_are_undisturbed(cli):
    pytest.importorskip("dask_jobqueue")
    Path("c.toml").write_text(CONFIG)
    for name, script in STAND_INS.items():
        Path(name).write_text(f"#!/bin/bash\n{script}\n")
        Path(name).chmod(0o755)
    flags = [
        "--queue",
        "q",
        "--workers",
        "1",
        "--cpus",
        "1",
        "--device",
        "cpu",
        "--interface",
        "lo",
        "--poll-seconds",
        "0.3",
    ]
    with subprocess.Popen(
        [*LAUNCHER, *flags], env={**os.environ, "PATH": f"{Path.cwd()}:{os.environ['PATH']}"}
    ) as launcher:
        try:
            deadline = time.monotonic() + 120
            while not Path("slurm.csv").exists() or Path("slurm.csv").read_text().count("\n") < 2:
                assert time.monotonic() < deadline and launcher.poll() is None
                time.sleep(0.01)
            os.killpg(int(Path("jobs").read_text()), signal.SIGKILL)
            assert launcher.wait(120) == 0
        finally:
            launcher.terminate()
    cli("sweep c.toml --out local.csv")
    assert len(Path("jobs").read_text().split()) == 2 and totals("slurm.csv") == totals("local.csv")


def test_the_launcher_takes_no_shell_text(cli):
    pytest.importorskip("dask_jobqueue")
    done = subprocess.run([*LAUNCHER, "--queue", "gpu\necho hello", "--dry-run"], capture_output=True, text=True)
    assert done.returncode and done.stderr.startswith("slurm_sweep: error: --queue") and not done.stdout


@pytest.mark.parametrize("losses", [2, 99])
def test_a_lost_job_runs_again_and_then_gives_a_message(cli, monkeypatch, losses):
    answers = iter([True] * losses)
    monkeypatch.setattr(executors.Workers, "was_lost", lambda self, future: next(answers, False))
    Path("c.toml").write_text(CONFIG.replace("20000", "40"))
    cli("sweep c.toml --out s.csv", fails="was lost 3 times" if losses > 2 else None)
    assert len(totals("s.csv")) == (0 if losses > 2 else 2)


def test_a_scheduler_without_workers_is_reported_and_a_cancelled_job_counts_as_lost(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(executors, "_PATIENCE_SECONDS", 0.1)
    private = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        distributed.LocalCluster(n_workers=0, **private) as cluster,
        executors.job_workers(cluster.scheduler_address) as workers,
    ):
        future = workers.submit(abs, 1)
        with pytest.warns(UserWarning, match="no workers"):
            assert workers.wait([future]) == []
        killed = concurrent.futures.Future()
        killed.set_exception(distributed.KilledWorker("job", None, 3))
        assert future.cancel() and workers.was_lost(future) and workers.was_lost(killed)


def test_a_job_carries_only_its_own_fields(cli):
    for seed in range(5):
        muon_strike(seed, duration_us=8).save(f"f{seed}.npz")
    Path("c.toml").write_text(
        CONFIG.replace("count = 9, xy_mm = [0, 0]", 'kind = "files", files = "f*.npz"') + "chunk_shots = 128"
    )
    task = read_sweep(Path("c.toml"))[1][0]
    trimmed = Job(task, (range(128, 256),)).trimmed().task
    assert [field is not None for field in trimmed.ensemble.stored] == [False, False, True, True, False]
    assert trimmed.shots_identity() == task.shots_identity()
