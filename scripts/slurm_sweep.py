"""Runs a sweep on Slurm, with one Dask worker to a GPU. Run it again after a pre-emption to resume."""

import sys
from pathlib import Path

import cyclopts
from dask_jobqueue.slurm import SLURMCluster, SLURMJob

from qptorch.cli import run
from qptorch.experiments.sweep_config import read_sweep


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
    job = {"queue": queue, "account": account, "walltime": walltime, "memory": memory, "interface": interface}
    # A worker runs one job at a time, and the decoder in it uses all the job's cores.
    resources = {"cores": 1, "processes": 1, "job_cpu": cpus, "job_extra_directives": ["--gpus=1"] * (device != "cpu")}
    if dry_run:
        print(SLURMJob(scheduler="SCHEDULER", name="qptorch", **job, **resources).job_script())
        return
    with SLURMCluster(scheduler_options={"dashboard": False}, **job, **resources) as cluster:
        cluster.adapt(minimum_jobs=workers, maximum_jobs=workers)  # replaces workers that are pre-empted
        flags = [
            "--out",
            str(out),
            "--scheduler",
            cluster.scheduler_address,
            "--device",
            device,
            "--threads",
            str(cpus),
        ]
        sys.exit(run(["sweep", str(config), *flags]))


if __name__ == "__main__":
    cyclopts.run(main)
