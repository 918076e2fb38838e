"""Which sensor the settings of `adaptive` ask for."""

import warnings

from qptorch.base.errors import InputError
from qptorch.files.checkpoints import read_checkpoint
from qptorch.sensors.adaptive.network import BurstNetwork
from qptorch.sensors.adaptive.sensor import AdaptiveSensor
from qptorch.sensors.adaptive.sliding import LEAD_CYCLES, SlidingSensor
from qptorch.sensors.alarms.alarmed_sensor import AlarmedSensor
from qptorch.sensors.interface import SensorTask
from qptorch.sensors.version_1.atom_fit import AtomSensor
from qptorch.sensors.version_1.burst_prior import BurstPrior

VERSION_1_WEIGHTS = "version-1"  # as a checkpoint, names those that ship for the earlier fit


def sensor_weights(checkpoint: str) -> BurstNetwork | BurstPrior:
    if checkpoint == VERSION_1_WEIGHTS:
        return BurstPrior.load()
    stored = read_checkpoint(checkpoint) if checkpoint else {}
    if "learned" in stored:
        raise InputError(f"{checkpoint} is from `qptorch train`, so it goes with the decoder `learned`")
    return (BurstPrior if "prior" in stored else BurstNetwork).load(checkpoint)


def adaptive_sensor(task: SensorTask) -> AlarmedSensor:
    if isinstance(weights := sensor_weights(task.settings.checkpoint), BurstPrior):
        if task.settings.check:
            warnings.warn("check = true does not apply to a version 1 checkpoint, so the check is off", stacklevel=2)
        return AtomSensor(task, weights)
    slides = task.window + LEAD_CYCLES < min(task.settings.history, task.windows.cycles)
    return (SlidingSensor if slides else AdaptiveSensor)(task, weights)
