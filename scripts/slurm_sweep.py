"""Runs a sweep on Slurm, with one Dask worker to a GPU. Run it again after a pre-emption to resume."""

import sys
from pathlib import Path
from typing import Any

import cyclopts
from dask_jobqueue.slurm import SLURMCluster, SLURMJob

from qptorch.cli import run
from qptorch.studies.sweep_config import read_sweep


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
    dry_run: bool = False,
) -> None:
    """`cpus` run OSD beside each GPU. `interface` is the cluster's private network, such as ib0."""
    read_sweep(config)  # a typo should not wait in the queue
    job: dict[str, Any] = {"queue": queue, "account": account, "walltime": walltime, "interface": interface}
    # A worker runs one job at a time, and the decoder in it uses all the job's cores.
    job |= {"cores": 1, "processes": 1, "job_cpu": cpus, "memory": memory}
    job["job_extra_directives"] = [] if device == "cpu" else ["--gpus=1"]
    if dry_run:
        print(SLURMJob(scheduler="SCHEDULER", name="qptorch", **job).job_script())
        return
    with SLURMCluster(scheduler_options={"dashboard": False}, **job) as cluster:
        cluster.adapt(minimum_jobs=workers, maximum_jobs=workers)  # replaces workers that are pre-empted
        flags = [f"--out={out}", f"--scheduler={cluster.scheduler_address}", f"--device={device}", f"--threads={cpus}"]
        sys.exit(run(["sweep", str(config), *flags]))


if __name__ == "__main__":
    cyclopts.run(main)
