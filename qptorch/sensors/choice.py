"""Which sensor the weights and the settings of `adaptive` or `learned` ask for."""

import functools
import warnings

from qptorch.base import limits, native
from qptorch.base.errors import InputError
from qptorch.circuits.model.fault_model import faults_of
from qptorch.files.checkpoints import read_checkpoint, shipped, with_weights
from qptorch.files.versions import SHARED_WEIGHTS, SHIPPED_WEIGHTS
from qptorch.sensors.adaptive.fit import BurstFit
from qptorch.sensors.adaptive.network import BurstNetwork
from qptorch.sensors.adaptive.network_fit import NetworkFit
from qptorch.sensors.adaptive.sensor import AdaptiveSensor
from qptorch.sensors.adaptive.sliding import LEAD_CYCLES, SlidingSensor
from qptorch.sensors.alarms.alarmed_sensor import AdaptiveSettings, AlarmedSensor
from qptorch.sensors.fixed import FixedSensor
from qptorch.sensors.interface import Sensor, SensorTask
from qptorch.sensors.learned.checkpoint import Checkpoint
from qptorch.sensors.learned.fit import LearnedFit
from qptorch.sensors.learned.sensor import ChipSensor
from qptorch.sensors.version_1.atom_fit import AtomFit, AtomSensor
from qptorch.sensors.version_1.burst_prior import BurstPrior

Weights = Checkpoint | BurstNetwork | BurstPrior


def sensor_weights(checkpoint: str) -> Weights:
    """From a path, or the name of some that ship."""
    if (name := checkpoint or SHARED_WEIGHTS) in SHIPPED_WEIGHTS:
        return _shipped_weights(name)
    return _weights_in(checkpoint)


@functools.cache
def _shipped_weights(name: str) -> Weights:
    return _weights_in(shipped(name))


def _weights_in(path: str) -> Weights:
    stored = read_checkpoint(path)
    if stored.keys() & {"learned", "training"}:
        return Checkpoint.from_stored(stored, path)
    key, blank = ("prior", BurstPrior) if "prior" in stored else ("network", BurstNetwork)
    return with_weights(blank(), stored.get(key), path)


def adaptive_sensor(task: SensorTask) -> AlarmedSensor:
    windows, settings, weights = task.windows, task.settings, task.weights
    limits.require_within(
        "the number of qubits to sense", len(windows.model.xy_mm), limits.SENSED_QUBITS, "use `static`"
    )
    if isinstance(weights, Checkpoint) and settings.checkpoint not in ("", SHARED_WEIGHTS):
        raise InputError(f"{settings.checkpoint} is from `qptorch train`, so it goes with the decoder `learned`")
    if (is_version_1 := isinstance(weights, BurstPrior)) and settings.check:
        warnings.warn("check = true does not apply to a version 1 checkpoint, so the check is off", stacklevel=2)
    selects = settings.refine and settings.check and not is_version_1 and bool(native.kernels())
    task = task._replace(settings=settings.model_copy(update={"check": selects}))
    if is_version_1:
        return AtomSensor(task, weights, AtomFit(windows))
    fit: BurstFit
    if isinstance(weights, Checkpoint):
        network, fit = weights.networks[0], LearnedFit(windows, selects)
    else:
        network, fit = weights, NetworkFit(windows, settings.refine, selects)
    slides = task.window + LEAD_CYCLES < min(settings.history, windows.cycles)
    return (SlidingSensor if slides else AdaptiveSensor)(task, network, fit)


def learned_sensor(task: SensorTask) -> Sensor:
    """A network for bursts takes the place of the one that ships. So does that one, if training gained nothing."""
    if task.weights.experiments and task.weights.networks:
        return ChipSensor(task)
    if not task.weights.networks and not faults_of(task.windows.model).can_be_struck:
        return FixedSensor.background(task)
    settings = AdaptiveSettings(**task.settings.model_dump(exclude={"checkpoint"}))
    weights = task.weights if task.weights.networks else sensor_weights(SHARED_WEIGHTS)
    return adaptive_sensor(task._replace(settings=settings, weights=weights))
