"""Whether a shot was struck: a matched filter for every atom, at the cost of one pass over the detections."""

import math

import numpy as np
from torch import Tensor

from qptorch.base.statistics import count_with_surprise
from qptorch.base.tensors import Constant
from qptorch.sensors.atoms import Atoms
from qptorch.sensors.evidence import Evidence


class Alarm:
    """An atom's response is treated as a Poisson count with the quiet mean and a bound on the quiet variance.

    Its threshold is where the Chernoff bound, summed over all atoms, equals the false-alarm rate.
    """

    def __init__(self, atoms: Atoms, evidence: Evidence, false_alarm_rate: float) -> None:
        self.atoms, self.evidence = atoms, evidence
        mean = atoms.quiet_overlaps(evidence.quiet_mean).clip(min=1e-12)
        variance = atoms.quiet_overlaps(evidence.quiet_variance, power=2).clip(min=1e-24)
        expected = np.maximum(mean**2 / variance, 1e-6)
        surprise = math.log(mean.size / false_alarm_rate)
        self.thresholds = Constant(mean * count_with_surprise(expected, surprise) / expected)

    def __call__(self, detections: Tensor) -> Tensor:
        """bool [shots] from float [detectors, shots]."""
        up = self.evidence.detectors.upward_slope(self.evidence.quiet_chances.like(detections), detections)
        return self.atoms.overlaps(up).sub_(self.thresholds.like(up)).flatten(0, 2).amax(0) > 0
