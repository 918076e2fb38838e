"""Differentiable modules and a dataset, for training-style use. Shots come first in every tensor."""

from qptorch.nn.dataset import StrikeBatch, StrikeDataset
from qptorch.nn.modules import (
    BurstEstimator,
    DetectorLikelihood,
    Dynamics,
    MechanismPriors,
    PauliChannel,
    UnrolledBP,
)
from qptorch.sensors.burst_prior import BurstPrior

__all__ = [
    "BurstEstimator",
    "BurstPrior",
    "DetectorLikelihood",
    "Dynamics",
    "MechanismPriors",
    "PauliChannel",
    "StrikeBatch",
    "StrikeDataset",
    "UnrolledBP",
]
