"""Priors that do not depend on a shot's detections: `uniform`, `genie` and `static`."""

from typing import Self

from torch import Tensor

from qptorch.base.tensors import CPU, Constant, compact_probabilities
from qptorch.circuits.windowing.windows import Window
from qptorch.sensors.interface import Sensor, View


class FixedSensor(Sensor):
    def __init__(self, priors: Tensor) -> None:
        self._priors = Constant(compact_probabilities(priors).numpy().reshape(1, -1))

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
