"""The detection events that a command reads."""

import functools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qptorch.base.bits import ShotBits
from qptorch.files.shots import count_shots, read_shots, shot_format_of


class ShotInput:
    """Yields detections, and the observables if they are appended."""

    def __init__(self, path: Path, stated_format: str | None, appended: bool, detectors: int, observables: int) -> None:
        self.path, self.appended, self.sizes = path, appended, {"detectors": detectors, "observables": observables}
        self.bits = detectors + observables * appended
        self.format = shot_format_of(path, stated_format, self.bits)

    @functools.cached_property
    def total(self) -> int | None:
        """For progress. It takes a pass over a text file."""
        return count_shots(self.path, self.format, self.bits)

    def __iter__(self) -> Iterator[tuple[ShotBits, np.ndarray]]:
        detectors = self.sizes["detectors"]
        for piece in read_shots(self.path, self.format, kind="both" if self.appended else "detectors", **self.sizes):
            yield piece.leading(detectors), piece.dense(slice(detectors, None)).numpy()

    def detections(self) -> Iterator[np.ndarray]:
        return (detections.dense().numpy() for detections, _ in self)
