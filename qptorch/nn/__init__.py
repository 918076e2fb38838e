"""Differentiable modules and a dataset, for training-style use. Shots come first in every tensor."""

from qptorch.nn.dataset import StrikeBatch, StrikeDataset
from qptorch.nn.estimator import BurstEstimator
from qptorch.nn.logical_loss import LogicalLoss
from qptorch.nn.modules import (
    DetectorLikelihood,
    Dynamics,
    MechanismPriors,
    PauliChannel,
    UnrolledBP,
)
from qptorch.sensors.adaptive.network import BurstNetwork
from qptorch.sensors.version_1.burst_prior import BurstPrior

__all__ = [
    "BurstEstimator",
    "BurstNetwork",
    "BurstPrior",
    "DetectorLikelihood",
    "Dynamics",
    "LogicalLoss",
    "MechanismPriors",
    "PauliChannel",
    "StrikeBatch",
    "StrikeDataset",
    "UnrolledBP",
]
