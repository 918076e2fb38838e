"""Streams a recording through the search, in overlapping stretches."""

import dataclasses
from collections.abc import Callable, Iterable

import numpy as np

from qptorch.base.errors import InputError
from qptorch.recordings.events import Event
from qptorch.recordings.search import Search, surprise_threshold
from qptorch.recordings.sites import Sites

_STRETCH_CELLS, _STRETCH_SHOTS = 1 << 27, 1 << 16
_TRACE_POINTS = 500  # for each stretch


@dataclasses.dataclass
class Scan:
    sites: Sites
    shots: int = 0
    events: list[Event] = dataclasses.field(default_factory=list)
    trace: list[tuple[int, float]] = dataclasses.field(default_factory=list)  # a shot, and the mean detections there


def scan_recording(
    sites: Sites, pieces: Iterable[np.ndarray], false_alarms: float, progress: Callable[[int, None], None]
) -> Scan:
    """`false_alarms` bounds the number of bursts expected in a million quiet shots."""
    if not 0 < false_alarms <= 1e5:
        raise InputError(
            f"false_alarms, for each million shots, must be above 0 and at most 100,000, not {false_alarms}"
        )
    scan, threshold = Scan(sites), surprise_threshold(sites, false_alarms)
    stretch = int(np.clip(_STRETCH_CELLS // sites.cells.shape[0], 16, _STRETCH_SHOTS))
    margin, first, reported = stretch // 8, 0, 0
    held = [np.zeros((0, sites.cycles, sites.count), np.uint8)]

    def search(counts: np.ndarray, until: int) -> None:
        """Reports onsets up to shot `until`. The margins only give context."""
        found = (e._replace(onset_shot=e.onset_shot + first) for e in Search(counts, sites, threshold).events())
        scan.events += sorted((e for e in found if reported <= e.onset_shot < until), key=lambda e: e.onset_shot)
        totals = counts[reported - first : until - first].sum((1, 2))
        size = -(-len(totals) // _TRACE_POINTS)
        scan.trace += [(reported + i, float(totals[i : i + size].mean())) for i in range(0, len(totals), size)]

    for piece in pieces:
        held.append((sites.cells @ piece.T).T.astype(np.uint8).reshape(len(piece), sites.cycles, sites.count))
        scan.shots += len(piece)
        while scan.shots - first >= stretch + stretch // 2:  # so the last stretch is never short
            counts, until = np.concatenate(held), first + stretch - margin
            search(counts[:stretch], until)
            held, first, reported = [counts[stretch - 2 * margin :]], until - margin, until
        progress(scan.shots, None)
    if scan.shots > reported:
        search(np.concatenate(held), scan.shots)
    return scan
