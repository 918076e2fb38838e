"""Runs a sweep on Slurm, with one Dask worker to a GPU, and replaces jobs that die. Run it again to resume."""

import re
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any

import cyclopts
from dask_jobqueue.slurm import SLURMCluster, SLURMJob

from qptorch.base.errors import InputError, first_line, require_count
from qptorch.cli import run
from qptorch.studies.sweep_config import read_sweep

# These go into a shell script, so each must be one plain word.
WORDS = {"queue": r"[\w.,+-]+", "account": r"[\w.@+-]+", "interface": r"[\w.:-]+", "memory": r"[\d.]+ ?[KMGT]i?B?"}
WORDS |= {"walltime": r"(\d+-)?\d+(:\d+){0,2}", "device": r"cpu|cuda(:\d+)?"}
ROUNDS = 3  # of jobs that may end before any of them has finished some work
NO_WEB_PAGE = "127.0.0.1:0"  # Dask always serves HTTP; by default it does so on every interface


def keep_jobs(cluster: SLURMCluster, jobs: int, seconds: float, out: Path, done: threading.Event) -> None:
    """Dask does not notice a job that died before its worker connected, nor replace one that died later."""
    written, wasted = 0, 0  # the size of the statistics, and the jobs that ended since it last grew
    while not done.wait(seconds):
        if (size := out.stat().st_size if out.exists() else 0) != written:
            written, wasted = size, 0
        submitted = {name: job.job_id for name, job in list(cluster.workers.items()) if job.job_id}
        queue = subprocess.run(["squeue", "--noheader", "--me", "--format=%i"], capture_output=True, text=True)
        if queue.returncode:
            continue
        if dead := [name for name, job in submitted.items() if job not in queue.stdout.split()]:
            if (wasted := wasted + len(dead)) >= ROUNDS * jobs:
                cause = f"{wasted} Slurm jobs ended with no work done, the last {submitted[dead[-1]]}; see its log"
                print(f"slurm_sweep: error: {cause}", file=sys.stderr)
                return signal.raise_signal(signal.SIGTERM)
            print(f"replacing Slurm jobs that ended: {', '.join(map(submitted.__getitem__, dead))}", file=sys.stderr)
            cluster.sync(cluster.scale_down, dead)
        cluster.scale(jobs=jobs)


def main(
    config: Path,
    /,
    *,
    out: Path,
    queue: str,
    workers: int = 4,
    cpus: int = 16,
    memory: str = "32GB",
    walltime: str = "04:00:00",
    account: str | None = None,
    interface: str | None = None,
    device: str = "cuda",
    poll_seconds: float = 30,
    dry_run: bool = False,
) -> None:
    """`cpus` run the host's tiers beside each GPU. `interface` is the cluster's private network, such as ib0."""
    job: dict[str, Any] = {
        "queue": queue,
        "account": account,
        "walltime": walltime,
        "interface": interface,
        "memory": memory,
    }
    for name, value in {**job, "device": device}.items():
        if value is not None and not re.fullmatch(WORDS[name], value, re.ASCII | re.IGNORECASE):
            raise InputError(f"--{name} cannot be {value!r}; it must be one plain word that matches {WORDS[name]}")
    require_count("workers", workers)
    read_sweep(config)  # a typo should not wait in the queue
    # A worker runs one job at a time, and the decoder in it uses all the job's cores.
    job |= {"cores": 1, "processes": 1, "job_cpu": require_count("cpus", cpus), "nanny": False}
    job["job_extra_directives"] = [] if device == "cpu" else ["--gpus=1"]
    job["worker_extra_args"] = ["--no-dashboard", "--dashboard-address", NO_WEB_PAGE]
    if dry_run:
        print(SLURMJob(scheduler="SCHEDULER", name="qptorch", **job).job_script())
        return
    for command in ("sbatch", "squeue", "scancel"):
        if not shutil.which(command):
            raise InputError(f"{command} was not found; run this on a node that can submit Slurm jobs")
    with SLURMCluster(scheduler_options={"dashboard": False, "dashboard_address": NO_WEB_PAGE}, **job) as cluster:
        cluster.scale(jobs=workers)
        cluster.sync(cluster._correct_state)  # so that a refusal by sbatch is raised here
        done = threading.Event()
        threading.Thread(target=keep_jobs, args=(cluster, workers, poll_seconds, out, done), daemon=True).start()
        flags = [f"--out={out}", f"--scheduler={cluster.scheduler_address}", f"--device={device}", f"--threads={cpus}"]
        try:
            sys.exit(run(["sweep", str(config), *flags]))
        finally:
            done.set()


if __name__ == "__main__":
    try:
        cyclopts.run(main)
    except (ValueError, RuntimeError, OSError) as error:
        cause = first_line(error) if isinstance(error, InputError) else " ".join(str(error).split())
        sys.exit(f"slurm_sweep: error: {cause}")
