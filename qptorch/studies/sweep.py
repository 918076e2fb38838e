"""Runs a sweep's tasks chunk by chunk, and resumes from what the statistics file holds."""

import concurrent.futures
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import sinter

from qptorch.base.tensors import checked_device
from qptorch.studies.chunks import Job, finished_ranges, run_job
from qptorch.studies.executors import job_executor
from qptorch.studies.stats_file import appending_stats, read_stats
from qptorch.studies.sweep_config import SweepSettings, Task, read_sweep


class _Ledger:
    """One task's progress. Under an error limit rows are kept in order, so the stop does not depend on timing."""

    def __init__(self, task: Task, stats: sinter.TaskStats | None, settings: SweepSettings) -> None:
        self.task, self.settings = task, settings
        self.errors: int = stats.errors if stats else 0
        self.done = finished_ranges(stats) if stats else {}
        self.early: dict[int, tuple[Job, sinter.TaskStats]] = {}

    @property
    def has_enough_errors(self) -> bool:
        return self.settings.max_errors is not None and self.errors >= self.settings.max_errors

    def _first_missing(self, shot: int) -> int:
        while shot in self.done:
            shot = self.done[shot]
        return shot

    def job(self, chunk_start: int) -> Job | None:
        first = self._first_missing(chunk_start)
        last = min(chunk_start + self.settings.chunk_shots, self.settings.max_shots)
        return Job(self.task, first, last) if first < last and not self.has_enough_errors else None

    def accept(self, job: Job, stats: sinter.TaskStats) -> Iterator[sinter.TaskStats]:
        """Yields the rows that can now be written."""
        self.early[job.first] = job, stats
        while not self.has_enough_errors:
            due = job.first if self.settings.max_errors is None else self._first_missing(0)
            if due not in self.early:
                return
            ready, row = self.early.pop(due)
            self.errors, self.done[ready.first] = self.errors + row.errors, ready.last
            yield row

    def shots_left(self) -> int:
        done = sum(last - first for first, last in self.done.items())
        return 0 if self.has_enough_errors else max(self.settings.max_shots - done, 0)


def run_sweep(
    config: Path,
    out: Path,
    *,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
    **hardware: Any,
) -> list[sinter.TaskStats]:
    """Returns the totals of the config's tasks. `hardware` is the Decoder's device and threads."""
    settings, tasks = read_sweep(config)
    if scheduler is None:
        checked_device(hardware.get("device", "cpu"))
    with job_executor(scheduler) as (executor, capacity), appending_stats(out) as (existing, append):
        known = {stats.strong_id: stats for stats in existing}
        ledgers = [_Ledger(task, known.get(task.strong_id), settings) for task in tasks]
        pending: dict[concurrent.futures.Future, tuple[_Ledger, Job]] = {}
        total = len(tasks) * settings.max_shots

        def collect() -> None:
            for future in concurrent.futures.wait(pending, return_when="FIRST_COMPLETED").done:
                ledger, job = pending.pop(future)
                for row in ledger.accept(job, future.result()):
                    append(row)
            progress(total - sum(ledger.shots_left() for ledger in ledgers), total)

        for ledger, job in _jobs(ledgers, settings):
            pending[executor.submit(run_job, job, **hardware)] = ledger, job
            while len(pending) >= capacity():
                collect()
        while pending:
            collect()
    totals = {stats.strong_id: stats for stats in read_stats(out)}
    return [totals[task.strong_id] for task in tasks]


def _jobs(ledgers: list[_Ledger], settings: SweepSettings) -> Iterator[tuple[_Ledger, Job]]:
    """Code by code, and chunk by chunk, so that a worker reuses its model and its shots."""
    for code in dict.fromkeys(ledger.task.code for ledger in ledgers):
        of_code = [ledger for ledger in ledgers if ledger.task.code == code]
        for chunk_start in range(0, settings.max_shots, settings.chunk_shots):
            if all(ledger.has_enough_errors for ledger in of_code):
                break
            yield from ((ledger, job) for ledger in of_code if (job := ledger.job(chunk_start)))
