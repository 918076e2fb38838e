"""The unit of a sweep's work: some shots of one chunk, for one task. It runs the same on any worker."""

import collections
import re
import time
from typing import Any, NamedTuple

import sinter

from qptorch.decoding.decoder import Decoder
from qptorch.studies.ensembles import StruckShots, digest_of, struck_shots
from qptorch.studies.scoring import decoder_for, score
from qptorch.studies.stats_file import MICRO
from qptorch.studies.sweep_config import Task

_KEPT_DECODERS = 16
_decoders: dict[str, Decoder] = {}
_last_chunk: dict[str, list[StruckShots]] = {}


class Job(NamedTuple):
    task: Task
    first: int  # shots are numbered through the task
    last: int

    @property
    def marker(self) -> str:
        """A custom count that records these shots as done. It survives `sinter combine`."""
        return f"shots_{self.first}_{self.last}"


def finished_ranges(stats: sinter.TaskStats) -> dict[int, int]:
    matches = filter(None, (re.fullmatch(r"shots_(\d+)_(\d+)", key) for key in stats.custom_counts))
    return {int(match[1]): int(match[2]) for match in matches}


def run_job(job: Job, **hardware: Any) -> sinter.TaskStats:
    task = job.task
    chunk, skipped = divmod(job.first, task.sampling["chunk_shots"])
    groups, position = [], 0
    for group in _chunk(task, chunk):
        part = slice(max(skipped - position, 0), max(skipped + job.last - job.first - position, 0))
        position += len(group.detections)
        if len(group.detections[part]):
            groups.append(group._replace(detections=group.detections[part], observables=group.observables[part]))
    key = digest_of([task.code.identity(), task.metadata["settings"], hardware])
    decoder = _decoders.get(key) or decoder_for(task.code.model(), task.options, groups[0], **hardware)
    if len(_decoders) >= _KEPT_DECODERS and key not in _decoders:
        _decoders.clear()
    _decoders[key] = decoder

    started = time.monotonic()
    scores = score(decoder, groups)
    errors = int(scores.pop("failed").sum())
    counts = {job.marker: 1, **{f"{name}_micro": round(MICRO * float(x.sum())) for name, x in scores.items()}}
    return sinter.TaskStats(
        strong_id=task.strong_id,
        decoder=task.label,
        json_metadata=task.metadata,
        shots=job.last - job.first,
        errors=errors,
        seconds=time.monotonic() - started,
        custom_counts=collections.Counter(counts),
    )


def _chunk(task: Task, chunk: int) -> list[StruckShots]:
    """Strikes take turns, `shots_per_strike` at a time. Seeds belong to the chunk."""
    key = digest_of([task.shots_identity(), chunk])
    if (groups := _last_chunk.get(key)) is None:
        model, size, run = task.code.model(), task.sampling["chunk_shots"], task.sampling["shots_per_strike"]
        shots = range(chunk * size, (chunk + 1) * size)
        counts = collections.Counter(shot // run % task.ensemble.size for shot in shots)
        groups = [struck_shots(model, task.ensemble.field(i, model), count, key, i) for i, count in counts.items()]
        _last_chunk.clear()
        _last_chunk[key] = groups
    return groups
