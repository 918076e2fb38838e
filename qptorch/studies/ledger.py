"""One task's progress in a sweep."""

import collections
import itertools
from collections.abc import Iterator

import sinter

from qptorch.studies.chunks import Job, run_job
from qptorch.studies.stats_file import marked_ranges
from qptorch.studies.sweep_config import SweepSettings, Task

_JOB_SECONDS = 8.0  # long enough to hide the scheduler, and short enough to lose
# A device takes a while over a job of any size. So jobs grow on, up to so long, while that gains so much in pace.
_LONGEST_JOB_SECONDS, _WORTHWHILE_GAIN = 60.0, 1.15
_LARGEST_JOB_BITS = 1 << 30
_GROWTH = 8


class Ledger:
    """Chunks are written in order. So the count of shots says which are done, and a stop does not depend on timing."""

    run = staticmethod(run_job)

    def __init__(self, task: Task, stats: sinter.TaskStats | None, settings: SweepSettings) -> None:
        self.task, self.settings, self.max_shots = task, settings, settings.max_shots or 0
        self.shots: int = stats.shots if stats else 0
        self.errors: int = stats.errors if stats else 0
        marked = marked_ranges(stats) if stats else {}
        self._missing = self._missing_chunks(marked, self.shots - sum(last - first for first, last in marked.items()))
        self._sent: collections.deque[range] = collections.deque()
        self._early: dict[int, sinter.AnonTaskStats] = {}
        self._job_chunks, self._least_chunks = 1, 1
        self._largest_job = 0, 0.0  # its chunks, and its shots a second

    @property
    def has_enough_errors(self) -> bool:
        return self.settings.max_errors is not None and self.errors >= self.settings.max_errors

    @property
    def shots_left(self) -> int:
        return 0 if self.has_enough_errors else max(self.max_shots - self.shots, 0)

    def _missing_chunks(self, marked: dict[int, int], unmarked: int) -> Iterator[range]:
        size, first = self.settings.chunk_shots, 0
        for start, end in [*sorted(marked.items()), (1 << 62, 1 << 62)]:
            done = min(unmarked, max(start - first, 0))
            first, unmarked, last = first + done, unmarked - done, min(start, self.max_shots)
            while first < last:
                yield (shots := range(first, min(first // size * size + size, last)))
                first = shots.stop
            first = max(first, end)

    @property
    def progress(self) -> tuple[int, int | None]:
        return self.max_shots - self.shots_left, self.max_shots

    def next_job(self, share: float) -> Job | None:
        """With no more than that share of the chunks that are left, so that other workers have some."""
        most_chunks = int(share * -(-self.shots_left // self.settings.chunk_shots))
        count = 0 if self.has_enough_errors else min(self._job_chunks, max(most_chunks, 1))
        chunks = tuple(itertools.islice(self._missing, count))
        self._sent.extend(chunks)
        return Job(self.task, chunks).trimmed() if chunks else None

    def accept(self, job: Job, rows: list[sinter.AnonTaskStats]) -> sinter.TaskStats | None:
        """Returns the sum of the chunks that can now be written, and sizes later jobs by this one's pace."""
        self._early.update((shots.start, row) for shots, row in zip(job.chunks, rows, strict=True))
        total = sinter.AnonTaskStats()
        while self._sent and self._sent[0].start in self._early and not self.has_enough_errors:
            total += (row := self._early.pop(self._sent.popleft().start))
            self.shots, self.errors = self.shots + row.shots, self.errors + row.errors
        shots = [self._shots_for_pace(rows), _LARGEST_JOB_BITS / max(self.task.metadata.get("detectors", 1 << 13), 1)]
        if self.settings.max_errors and self.errors:
            shots.append((self.settings.max_errors - self.errors) * self.shots / self.errors)
        self._job_chunks = max(1, min(_GROWTH * len(rows), int(min(shots)) // self.settings.chunk_shots))
        return self.task.row(total) if total.shots else None

    def _shots_for_pace(self, rows: list[sinter.AnonTaskStats]) -> float:
        pace = sum(row.shots for row in rows) / max(sum(row.seconds for row in rows), 1e-6)
        chunks, earlier_pace = self._largest_job
        if len(rows) > chunks:
            self._largest_job = len(rows), pace
            if pace > _WORTHWHILE_GAIN * earlier_pace:
                self._least_chunks = 2 * len(rows)
            elif self._least_chunks > chunks:
                self._least_chunks = chunks
        size = self.settings.chunk_shots
        return max(_JOB_SECONDS * pace, size * min(self._least_chunks, round(_LONGEST_JOB_SECONDS * pace / size)))
