"""A part of a recording beside its quiet rates, and a place in it that stands out."""

from typing import NamedTuple

import numpy as np

from qptorch.recordings.quiet import Noise, cell_rates, drifting_mean
from qptorch.recordings.sites import Sites


class Hit(NamedTuple):
    surprise: float
    shots: slice
    cycles: slice
    region: int
    noise: Noise  # of this region and span


class Stretch:
    """One stretch of a recording, as counts [shots, cycles, sites]."""

    def __init__(self, counts: np.ndarray, sites: Sites) -> None:
        self.counts, self.sites = counts, sites
        self.rates = cell_rates(counts, sites.cells.sum(1).reshape(counts.shape[1:]))
        by_region = counts.sum(1, dtype=np.float32) @ sites.regions
        self.expected = drifting_mean(by_region.astype(float)).astype(np.float32, order="C")
        self.excess = by_region - self.expected
