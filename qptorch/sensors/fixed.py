"""Priors that do not depend on a shot's detections: `uniform`, `genie` and `static`."""

import math
from typing import Self

from torch import Tensor

from qptorch.base.errors import InputError
from qptorch.base.tensors import CPU, Constant, compact_probabilities
from qptorch.circuits.model.fault_model import faults_of
from qptorch.circuits.windowing.windows import Window
from qptorch.physics.coherence import QUIET_DENSITY
from qptorch.sensors.interface import Sensor, SensorTask, View


class FixedSensor(Sensor):
    def __init__(self, priors: Tensor) -> None:
        self._priors = Constant(compact_probabilities(priors).numpy().reshape(1, -1))

    @classmethod
    def background(cls, task: SensorTask) -> Self:
        return cls(task.windows.model.priors(parity=True))

    @classmethod
    def uniform(cls, task: SensorTask) -> Self:
        faults = faults_of(task.windows.model)
        return cls(faults.prior_map(faults.log_density(None).fill_(math.log(QUIET_DENSITY)).view(-1, 1)))

    @classmethod
    def genie(cls, task: SensorTask) -> Self:
        if task.field is None:
            raise InputError("`genie` decodes with the true field; give one with --field")
        return cls(task.windows.model.priors(task.field, parity=task.takes_parity))

    @property
    def quiet_sensor(self) -> Self:
        return self

    def within(self, window: Window) -> Tensor:
        return self._priors.on(CPU)[:, window.columns]

    def priors(self, view: View) -> Tensor:
        return self.within(view.window)


class StrikePriors(Sensor):
    """The genie for shots of many strikes. `priors` is [strikes, mechanisms], and `strikes` has each shot's."""

    def __init__(self, priors: Tensor, strikes: Tensor) -> None:
        self._priors, self._strikes = priors, strikes

    def priors(self, view: View) -> Tensor:
        strikes = self._strikes[view.first_shot :][: len(view.syndromes)]
        return self._priors[:, view.mechanisms].index_select(
            0, strikes[:1] if (strikes == strikes[0]).all() else strikes
        )
