"""Dask and Slurm, on 127.0.0.1. Slurm is three stand-in commands."""

import concurrent.futures
import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import sinter
from problems import ROOT

from qptorch import InputError, muon_strike
from qptorch.studies import chunks, executors, local_cluster
from qptorch.studies.chunks import Job
from qptorch.studies.ledger import Ledger
from qptorch.studies.sweep import run_sweep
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


def launched(stand_ins, **options):
    pytest.importorskip("dask_jobqueue")
    Path("c.toml").write_text(CONFIG)
    for name, script in stand_ins.items():
        Path(name).write_text(f"#!/bin/bash\n{script}\n")
        Path(name).chmod(0o755)
    flags = "--queue=q", "--workers=1", "--cpus=1", "--device=cpu", "--interface=lo", "--poll-seconds=0.3"
    return subprocess.Popen(
        [*LAUNCHER, *flags], env={**os.environ, "PATH": f"{Path.cwd()}:{os.environ['PATH']}"}, **options
    )


@pytest.mark.skipif(sys.platform != "linux", reason="the stand-ins read /proc")
def test_slurm_jobs_that_always_fail_end_the_sweep(cli):
    failing = {**STAND_INS, "sbatch": STAND_INS["sbatch"].replace('bash "job$$.sh"', "false")}
    with launched(failing, stderr=subprocess.PIPE, text=True) as launcher:
        try:
            assert (
                "3 Slurm jobs ended with no work done" in launcher.communicate(timeout=120)[1] and launcher.returncode
            )
        finally:
            launcher.terminate()
    assert len(Path("jobs").read_text().split()) <= 4


@pytest.mark.skipif(sys.platform != "linux", reason="the stand-ins read /proc")
def test_a_killed_slurm_job_is_replaced_and_the_counts_are_undisturbed(cli):
    with launched(STAND_INS) as launcher:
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
    answers = iter(["a fault"] * losses)
    monkeypatch.setattr(executors.Workers, "loss_of", lambda self, future: next(answers, ""))
    Path("c.toml").write_text(CONFIG.replace("20000", "40"))
    cli("sweep c.toml --out s.csv", fails="was lost 3 times: a fault" if losses > 2 else None)
    assert len(totals("s.csv")) == (0 if losses > 2 else 2)


@pytest.fixture
def cluster(monkeypatch):
    """Its workers are threads of this process."""
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(executors, "_POLL_SECONDS", 0.1)
    private = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    workers = {
        "processes": False,
        "threads_per_worker": 1,
        "worker_dashboard_address": "127.0.0.1:0",
        "memory_limit": 0,
    }
    with distributed.LocalCluster(n_workers=0, protocol="tcp", **private, **workers) as cluster:
        yield cluster


def test_a_scheduler_without_workers_is_reported_and_a_cancelled_job_counts_as_lost(cluster):
    with executors.job_workers(cluster.scheduler_address, wait_minutes=0.03) as workers:
        future = workers.submit(abs, 1)
        with pytest.warns(UserWarning, match="no workers"):
            assert workers.wait([future]) == []
        with pytest.raises(InputError, match=r"no workers for 0\.03 minutes"):
            for _ in range(100):
                workers.wait([future])
        killed = concurrent.futures.Future()
        killed.set_exception(sys.modules["distributed"].KilledWorker("job", None, 3))
        assert future.cancel() and workers.loss_of(future) and workers.loss_of(killed)


@pytest.mark.parametrize("broken", [1, 2])
def test_a_workers_fault_costs_that_job_and_one_that_repeats_is_named(cli, cluster, monkeypatch, broken):
    cluster.scale(2), cluster.wait_for_workers(2)
    faulty, score = [worker.address for worker in cluster.workers.values()][:broken], chunks.score

    def failing(*arguments, **options):
        if sys.modules["distributed"].get_worker().address in faulty:
            raise RuntimeError("CUDA error: an illegal memory access")
        return score(*arguments, **options)

    Path("c.toml").write_text(CONFIG.replace("20000", "2000"))
    cli("sweep c.toml --out local.csv")
    monkeypatch.setattr(chunks, "score", failing)
    monkeypatch.setattr(chunks, "_scorers", {})  # those that are kept hold the function that they were made with
    with (
        pytest.warns(UserWarning, match="raised RuntimeError: CUDA error"),
        (
            pytest.raises(InputError, match="lost 3 times: RuntimeError: CUDA error")
            if broken == 2
            else contextlib.nullcontext()
        ),
    ):
        run_sweep(Path("c.toml"), Path("s.csv"), scheduler=cluster.scheduler_address, threads=1)
    assert totals("s.csv") == (totals("local.csv") if broken == 1 else {})


def test_workers_that_stay_paused_end_the_sweep(cli, cluster, monkeypatch):
    cluster.scale(1), cluster.wait_for_workers(1)
    monkeypatch.setattr(executors, "_PAUSE_SECONDS", 0.3)
    (worker,), paused = cluster.workers.values(), sys.modules["distributed"].Status.paused
    worker.loop.add_callback(setattr, worker, "status", paused)
    Path("c.toml").write_text(CONFIG)
    cli(f"sweep c.toml --out s.csv --scheduler {cluster.scheduler_address}", fails="paused for lack of memory")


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


def test_one_command_gives_each_gpu_a_worker(cli, monkeypatch):
    """The workers see their own GPU's name, and decode on the CPU in its place."""
    pytest.importorskip("distributed")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    monkeypatch.setattr("torch.cuda.device_count", lambda: 2)
    monkeypatch.setattr(local_cluster, "checked_device", lambda device: None)
    submit, seen = executors._DaskWorkers.submit, {}

    def on_the_cpu(workers, function, job, **hardware):
        assert hardware == {"device": "cuda", "threads": 2}
        if not seen:
            seen.update(workers.client.run(os.getenv, "CUDA_VISIBLE_DEVICES"))
            workers.client.run(lambda: __import__("qptorch.base.errors").base.errors.FALLBACKS.append("no compiler"))
        return submit(workers, function, job, threads=1)

    monkeypatch.setattr(executors._DaskWorkers, "submit", on_the_cpu)
    Path("c.toml").write_text(CONFIG.replace("20000", "2000"))
    with pytest.warns(UserWarning, match="on the worker at tcp://127.0.0.1.*no compiler") as warned:
        run_sweep(Path("c.toml"), Path("gpus.csv"), device="cuda:all", threads=4)
    run_sweep(Path("c.toml"), Path("here.csv"))
    assert sorted(seen.values()) == ["3", "5"] and totals("gpus.csv") == totals("here.csv")
    assert sum("no compiler" in str(each.message) for each in warned) == 1
    cli("sweep c.toml --out x.csv --device cuda:all --scheduler tcp://127.0.0.1:1", fails="workers of its own")


@pytest.mark.parametrize(("fixed_seconds", "least", "most"), [(0, 7, 17), (7.5, 25, 60), (30, 45, 60)])
def test_jobs_grow_while_that_raises_their_pace(fixed_seconds, least, most, tmp_path):
    (tmp_path / "c.toml").write_text(CONFIG.replace("20000", "100000000"))
    settings, (task, _) = read_sweep(tmp_path / "c.toml")
    ledger = Ledger(task, None, settings)
    for _ in range(12):
        job = ledger.next_job(1)
        seconds = fixed_seconds + 0.5 * len(job.chunks)
        ledger.accept(job, [sinter.AnonTaskStats(shots=256, seconds=seconds / len(job.chunks))] * len(job.chunks))
    assert least <= seconds <= most
