"""A sweep's tasks that are estimated by splitting. A job is one repeat, which is the same on any worker."""

import itertools
import time
from typing import Any, NamedTuple

import sinter

from qptorch.rare.estimator import Estimator
from qptorch.rare.predictors import predictor
from qptorch.rare.rate import oracle_of
from qptorch.rare.repeats import MOST_REPEATS, Repeat, assess_repeats
from qptorch.studies.chunks import remember
from qptorch.studies.scoring import decoder_for
from qptorch.studies.split_rows import counts_of, repeats_of
from qptorch.studies.sweep_config import SweepSettings, Task

_KEPT_ESTIMATORS = 16
_estimators: dict[str, Estimator] = {}


class RepeatJob(NamedTuple):
    task: Task
    number: int


def run_repeat(job: RepeatJob, **hardware: Any) -> tuple[Repeat, float]:
    """With its seconds. Each worker surveys a task once, and the first repeat counts those decodes."""
    task, started = job.task, time.monotonic()
    if (key := f"{task.strong_id} {hardware}") not in _estimators:
        model = task.code.model()
        field = task.ensemble.field(0, model)
        predict = task.prepared_baseline() or predictor(decoder_for(model, task.options, field, **hardware))
        oracle = oracle_of(model, field, predict)
        estimator = Estimator(oracle, int(task.strong_id[:16], 16))
        estimator.survey()
        remember(_estimators, key, estimator, _KEPT_ESTIMATORS)
    repeat = _estimators[key].repeat(job.number)
    surveyed = _estimators[key].surveyed * (job.number == 0)
    return repeat._replace(decodes=repeat.decodes + surveyed), time.monotonic() - started


class RepeatLedger:
    """Repeats are written in order, so where a row stops does not depend on timing."""

    run = staticmethod(run_repeat)

    def __init__(self, task: Task, stats: sinter.TaskStats | None, settings: SweepSettings) -> None:
        self.task, self.settings, self.repeats = task, settings, repeats_of(stats) if stats else []
        self._numbers = itertools.count(len(self.repeats))
        self._early: dict[int, tuple[Repeat, float]] = {}
        self.is_done = self._has_enough()

    def _has_enough(self) -> bool:
        repeats, budget = self.repeats, self.settings.max_decodes
        never_fails = repeats and not any(each.failures or each.population for each in repeats)
        is_spent = len(repeats) >= MOST_REPEATS or (budget and sum(each.decodes for each in repeats) >= budget)
        return bool(never_fails or is_spent or assess_repeats(repeats).spread < self.settings.spread)

    @property
    def progress(self) -> tuple[int, int | None]:
        decodes = sum(each.decodes for each in self.repeats)
        return decodes, decodes if self.is_done else None

    def next_job(self, share: float) -> RepeatJob | None:
        return None if self.is_done or (number := next(self._numbers)) >= MOST_REPEATS else RepeatJob(self.task, number)

    def accept(self, job: RepeatJob, result: tuple[Repeat, float]) -> sinter.TaskStats | None:
        self._early[job.number], total = result, sinter.AnonTaskStats()
        while len(self.repeats) in self._early and not self.is_done:
            repeat, seconds = self._early.pop(len(self.repeats))
            added = sinter.AnonTaskStats(seconds=seconds, custom_counts=counts_of(len(self.repeats), repeat))
            # As it is stored, so that a resumed sweep stops where this one would.
            self.repeats.append(repeats_of(sinter.AnonTaskStats(custom_counts=counts_of(0, repeat)))[0])
            total, self.is_done = total + added, self._has_enough()
        return self.task.row(total) if total.custom_counts else None
