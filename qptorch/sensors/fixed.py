"""Priors that do not depend on a shot's detections: `uniform`, `genie` and `static`."""

import math
from typing import Self

import torch
from torch import Tensor

from qptorch.base.tensors import CPU, Constant, compact_probabilities
from qptorch.circuits.model.fault_model import FaultModel, faults_of
from qptorch.circuits.windowing.windows import Window
from qptorch.physics.coherence import QUIET_DENSITY
from qptorch.sensors.interface import Tracker, View


class FixedSensor(Tracker):
    kinds: tuple[str, ...] = ()
    quiet_hold = history = 0

    def __init__(self, priors: Tensor) -> None:
        self._priors = Constant(compact_probabilities(priors).numpy().reshape(1, -1))

    @classmethod
    def uniform(cls, model: FaultModel) -> Self:
        quiet = torch.full_like(faults_of(model).log_density(None), math.log(QUIET_DENSITY))
        return cls(faults_of(model).prior_map(quiet.reshape(-1, 1)))

    @classmethod
    def background(cls, model: FaultModel) -> Self:
        return cls(model.priors(parity=True))

    def bytes_per_shot(self, window: Window, backend: str) -> int:
        return 0

    def track(self, shots: int, device: torch.device) -> Tracker:
        return self

    def quiet_priors(self, window: Window) -> Tensor:
        return self.within(window)

    def compiled_alarm(self, end: int) -> None:
        return None

    def within(self, window: Window) -> Tensor:
        return self._priors.on(CPU)[:, window.columns]

    def priors(self, view: View) -> Tensor:
        return self.within(view.window)


class ShotPriors(Tracker):
    """The genie in a batch of many strikes. `priors` is [strikes, mechanisms], and `strikes` has each shot's."""

    kinds: tuple[str, ...] = ()
    quiet_hold = history = 0

    def __init__(self, priors: Tensor, strikes: Tensor) -> None:
        self._priors, self._strikes = priors, strikes

    def of(self, shots: slice) -> "ShotPriors":
        return ShotPriors(self._priors, self._strikes[shots])

    def bytes_per_shot(self, window: Window, backend: str) -> int:
        return 4 * (window.columns.stop - window.columns.start)

    def track(self, shots: int, device: torch.device) -> Tracker:
        return self

    def priors(self, view: View) -> Tensor:
        is_shared = (self._strikes == self._strikes[0]).all()
        return self._priors[:, view.window.columns].index_select(0, self._strikes[:1] if is_shared else self._strikes)
