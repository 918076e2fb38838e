"""Runs a sweep's tasks job by job, and resumes from what the statistics file holds."""

import concurrent.futures
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import sinter

from qptorch.base.errors import InputError
from qptorch.studies.executors import WAIT_MINUTES, Workers, job_workers
from qptorch.studies.ledger import Ledger
from qptorch.studies.local_cluster import on_every_gpu
from qptorch.studies.plugins import PluginModule
from qptorch.studies.row_versions import is_retired
from qptorch.studies.split_rows import is_split
from qptorch.studies.splitting import RepeatLedger
from qptorch.studies.stats_file import appending_stats, read_stats
from qptorch.studies.sweep_config import SweepSettings, Task, read_sweep

_ATTEMPTS = 3
AnyLedger = Ledger | RepeatLedger


def run_sweep(
    config: Path,
    out: Path,
    *,
    plugins: tuple[PluginModule, ...] = (),
    scheduler: str | None = None,
    wait_minutes: float = WAIT_MINUTES,
    progress: Callable[[int, int | None], None] = lambda done, total: None,
    **hardware: Any,
) -> list[sinter.TaskStats]:
    """Returns the totals of the config's tasks. `hardware` is the Decoder's device and threads."""
    settings, tasks = read_sweep(config, plugins)
    with (
        on_every_gpu(scheduler, hardware) as (scheduler, hardware),
        job_workers(scheduler, wait_minutes) as workers,
        appending_stats(out) as (existing, append),
    ):
        known = {stats.strong_id: stats for stats in existing}
        tasks = list({(task := _as_stored(each, known, out)).strong_id: task for each in tasks}.values())
        _warn_of_retired(existing, tasks, out)
        ledgers = [_ledger(task, known.get(task.strong_id), settings) for task in tasks]
        pending: dict[concurrent.futures.Future, tuple[AnyLedger, Any, int]] = {}

        def submit(ledger: AnyLedger, job: Any, attempt: int) -> None:
            pending[workers.submit(ledger.run, job, **hardware)] = ledger, job, attempt

        def collect() -> None:
            for future in workers.wait(pending):
                ledger, job, attempt = pending.pop(future)
                if not (loss := workers.loss_of(future)):
                    if row := ledger.accept(job, workers.result_of(future)):
                        append(row)
                elif attempt < _ATTEMPTS:
                    submit(ledger, job, attempt + 1)
                else:
                    raise InputError(
                        f"a job of {job.task.label} on {job.task.code.name} was lost {attempt} times: {loss}. "
                        "Check the workers' memory and logs, and run again to resume"
                    )
            done, totals = zip(*(ledger.progress for ledger in ledgers), strict=True)
            progress(sum(done), None if None in totals else sum(totals))

        for ledger, job in _jobs(ledgers, workers):
            submit(ledger, job, 1)
            while len(pending) >= workers.capacity():
                collect()
        while pending:
            collect()
    totals = {stats.strong_id: stats for stats in read_stats(out)}
    return [totals[task.strong_id] for task in tasks]


def _ledger(task: Task, stats: sinter.TaskStats | None, settings: SweepSettings) -> AnyLedger:
    return (RepeatLedger if is_split(task.metadata) else Ledger)(task, stats, settings)


def _as_stored(task: Task, known: dict[str, sinter.TaskStats], path: Path) -> Task:
    """A row that an earlier version began goes on under its own name and settings."""
    stored = next((each for each in (task, *task.earlier) if each.strong_id in known), task)
    if stored.options != task.options:
        is_first = stored.metadata["format_version"] == 1
        message = f"{path} has rows of {task.label} from an earlier release's defaults, so they go on with those"
        remedy = "put format_version = 2 in the config" if is_first else 'give its sensor checkpoint = "shared"'
        warnings.warn(f"{message}; for today's, {remedy}", stacklevel=2)
    return stored._replace(earlier=(), plugins=task.plugins, observable_confidence=task.observable_confidence)


def _warn_of_retired(rows: list[sinter.TaskStats], tasks: list[Task], path: Path) -> None:
    files = {task.code for task in tasks if task.code.text}
    models = {code.identity()["circuit"]: code.model() for code in files}

    def is_old(about: Any) -> bool:
        return is_retired(about, models.get(str(about.get("circuit"))) if isinstance(about, dict) else None)

    if labels := sorted({row.decoder for row in rows if is_old(row.json_metadata)}):
        warnings.warn(
            f"{path} has rows of {', '.join(labels)} from an earlier tiered solver, estimator, muon or reading of "
            "the circuit, which gave other results. They are kept, but not resumed or pooled: new rows start afresh",
            stacklevel=2,
        )


def _jobs(ledgers: list[AnyLedger], workers: Workers) -> Iterator[tuple[AnyLedger, Any]]:
    """Code by code, so that a worker reuses its model, and a job of each task in turn."""
    for code in dict.fromkeys(ledger.task.code for ledger in ledgers):
        running = [ledger for ledger in ledgers if ledger.task.code == code]
        while running:
            for ledger in list(running):
                if job := ledger.next_job(len(running) / workers.capacity()):
                    yield ledger, job
                else:
                    running.remove(ledger)
