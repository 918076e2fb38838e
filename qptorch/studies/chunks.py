"""A sweep's work. A chunk of shots has its own seeds and counts, and a job is a run of chunks of one task."""

import collections
import functools
import itertools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import sinter
import torch
from torch import Tensor

from qptorch.base.interrupts import check_interrupt, interruptible_threads
from qptorch.base.tensors import CPU, checked_device, one_torch_thread, selected
from qptorch.circuits.shots.sampling import sampler_of
from qptorch.rare.predictors import sinter_decoders_by_name
from qptorch.studies.counts import counts_of
from qptorch.studies.ensembles import digest_of
from qptorch.studies.scoring import StruckShots, decoder_for, score, score_baseline
from qptorch.studies.strikes import KeptStrikes, Strike
from qptorch.studies.sweep_config import Task

_KEPT_DECODERS = 16
_PARTS = 4  # of a job; each is drawn while the one before it is decoded
_LEAST_GPU_PART = 8192  # shots; with fewer, the device would idle at the end of each
Scorer = Callable[[list[StruckShots]], dict[str, Tensor]]
_scorers: dict[str, Scorer] = {}
_strikes = KeptStrikes()


class Job(NamedTuple):
    task: Task
    chunks: tuple[range, ...]  # shots are numbered through the task; each range lies within one chunk

    def trimmed(self) -> "Job":
        needed = {index for shots in self.chunks for index in _strike_counts(self.task, shots)}
        return self._replace(task=self.task._replace(ensemble=self.task.ensemble.only(needed)))

    def parts(self, device: torch.device) -> list[tuple[range, ...]]:
        least = 1 if device == CPU else -(-_LEAST_GPU_PART // self.task.sampling["chunk_shots"])
        size = -(-len(self.chunks) // min(max(len(self.chunks) // least, 1), _PARTS))
        return [self.chunks[first : first + size] for first in range(0, len(self.chunks), size)]


def run_job(job: Job, **hardware: Any) -> list[sinter.AnonTaskStats]:
    """Each chunk's counts, which are the same on any worker and in any job."""
    task, rows = job.task, []
    device = CPU if task.options["decoder"] in sinter_decoders_by_name else checked_device(hardware.get("device", CPU))
    parts, draw = job.parts(device), functools.partial(draw_chunks, task, device)
    with one_torch_thread(), interruptible_threads(1) as sampler:
        coming = sampler.submit(draw, parts[0])
        for part, following in itertools.zip_longest(parts, parts[1:]):
            groups, coming = coming.result(), sampler.submit(draw, following or ())
            scorer, started = _scorer(task, groups[0].strike, hardware), time.monotonic()
            scores, sizes = scorer(groups), list(map(len, part))
            seconds = (time.monotonic() - started) / sum(sizes)
            arrays = {name: values.numpy() for name, values in scores.items()}
            for shots, end in zip(part, itertools.accumulate(sizes), strict=True):
                own = {name: values[end - len(shots) : end] for name, values in arrays.items()}
                rows.append(_counts(task, shots, own, seconds * len(shots)))
    return rows


def _scorer(task: Task, strike: Strike, hardware: dict[str, Any]) -> Scorer:
    settings = task.metadata["settings"], task.observable_confidence
    key = digest_of([task.code.identity(), settings, hardware, strike.field is None])
    if (scorer := _scorers.get(key)) is None:
        if baseline := task.prepared_baseline():
            scorer = functools.partial(score_baseline, baseline, task.code.model())
        else:
            decoder = decoder_for(task.code.model(), task.options, strike.field, **hardware)
            scorer = functools.partial(score, decoder, observable_confidence=task.observable_confidence)
        remember(_scorers, key, scorer, _KEPT_DECODERS)
    return scorer


def remember(cache: dict[str, Any], key: str, value: Any, most: int) -> None:
    if len(cache) >= most:
        cache.clear()
    cache[key] = value


def _strike_counts(task: Task, shots: range) -> collections.Counter[int]:
    """Strikes take turns, `shots_per_strike` at a time, through the whole chunk in which these shots lie."""
    size, run = task.sampling["chunk_shots"], task.sampling["shots_per_strike"]
    first, counts = shots.start // size * size, collections.Counter[int]()
    for turn in range(first // run, -(-(first + size) // run)):
        counts[turn % task.ensemble.size] += min(first + size, (turn + 1) * run) - max(first, turn * run)
    return counts


def draw_chunks(task: Task, device: torch.device, chunks: tuple[range, ...]) -> list[StruckShots]:
    """Seeds belong to a chunk and a strike. Neither the decoder nor the device is in them."""
    model, identity, groups = task.code.model(), digest_of(task.shots_identity()), []
    for shots in chunks:
        chunk, skipped = divmod(shots.start, task.sampling["chunk_shots"])
        for index, count in _strike_counts(task, shots).items():
            part, skipped = slice(max(skipped, 0), max(skipped + len(shots), 0)), skipped - count
            if not range(count)[part]:
                continue
            check_interrupt()
            strike = _strikes.get(identity, index, functools.partial(_strike, task, index))
            rng = np.random.default_rng([int(identity, 16), chunk, index])
            with selected(device):
                groups.append(StruckShots(strike, sampler_of(model).draw(strike.rates, count, rng, device)[part]))
    return groups


def _strike(task: Task, index: int) -> Strike:
    return Strike(model := task.code.model(), task.ensemble.field(index, model))


def _counts(task: Task, shots: range, scores: dict[str, np.ndarray], seconds: float) -> sinter.AnonTaskStats:
    run, ensemble, errors = task.sampling["shots_per_strike"], task.ensemble, int(scores["failed"].sum())
    strikes = range(shots.start // run, -(-shots.stop // run)) if ensemble.settings.importance else ()
    counts = counts_of(scores, [ensemble.weight(index, task.code.model()) for index in strikes], run)
    return sinter.AnonTaskStats(shots=len(shots), errors=errors, seconds=seconds, custom_counts=counts)
