"""The bursts that a network is trained on, as rates [kinds, cycles, qubits]."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from qptorch.circuits.model.fault_model import FaultModel, faults_of
from qptorch.nn.dataset import random_burst
from qptorch.physics.coherence import QUIET_DENSITY
from qptorch.physics.field import Field
from qptorch.physics.kinds import LARGEST_RATE, rate_of
from qptorch.sensors.adaptive.model_selection import CANDIDATE_KINDS

# Half are of quasiparticles.
_SHARES: dict[str, float] = {
    "spot": 2.5,
    "heavy-tail": 1,
    "plateau": 0.5,
    "muon": 1,
    "track": 1,
    "pair": 1,
    "spreading": 1.5,
    "relaxation": 2,
}
_SHARES |= {"defect": 2, "dephasing": 2.5, "readout": 3, "gate": 2, "leakage": 2.5}
# Few shots fail under the generators' own strengths, least of all where one sector or only time is struck.
_LOG_SCALES, _BOOSTS = (-0.3, 1.2), {"readout": 2.5, "dephasing": 1.6, "leakage": 1.3}
_EARLIER_SHARE, _EARLIER_US = 0.2, 30.0  # of bursts, that may have begun up to so long before the first cycle
_COUNT_SHARES = 0.06, 0.69, 0.25  # of the shots with no burst, with one and with two


def mixture(draw: Callable[[], np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """One shot's rates, from bursts that `draw` gives."""
    count = rng.choice(3, p=_COUNT_SHARES)
    bursts = [draw() * np.float32(rng.lognormal(0, 0.2) * bool(count)) for _ in range(max(count, 1))]
    return np.minimum(sum(bursts[1:], bursts[0]), LARGEST_RATE)


def rates_of(field: Field, t_us: np.ndarray, model: FaultModel) -> np.ndarray:
    """float32."""
    rates = np.zeros((len(CANDIDATE_KINDS), len(t_us), len(model.xy_mm)), np.float32)
    rates[0] = (field.at(t_us, model.xy_mm) - QUIET_DENSITY).clip(min=0) / faults_of(model).density_for_a_rate
    for kind in field.noise:
        rates[CANDIDATE_KINDS.index(kind)] = rate_of(kind, field.at(t_us, model.xy_mm, kind))
    return rates


class Bursts:
    """Draws synthetic ones of every kind, or stretches of the given fields."""

    def __init__(self, model: FaultModel, fields: Sequence[Field] = (), t_us: np.ndarray | None = None) -> None:
        """The fields are read at the times `t_us` of the run that they are for."""
        self._model, self._times = model, model.t_us
        self._given = [rates_of(field, self._times if t_us is None else t_us, model) for field in fields]

    def draw(self, cycles: int, rng: np.random.Generator) -> np.ndarray:
        return self._stretch(cycles, rng) if self._given else self._synthetic(cycles, rng)

    def _stretch(self, cycles: int, rng: np.random.Generator) -> np.ndarray:
        """Around a cycle that is drawn by its noise."""
        rates = self._given[rng.integers(len(self._given))]
        noise = rates.sum((0, 2), float) + 1e-12
        first = rng.choice(len(noise), p=noise / noise.sum()) - rng.integers(cycles)
        return rates[:, np.clip(first, 0, len(noise) - cycles) :][:, :cycles]

    def _synthetic(self, cycles: int, rng: np.random.Generator) -> np.ndarray:
        kind = str(rng.choice(list(_SHARES), p=np.divide(list(_SHARES.values()), sum(_SHARES.values()))))
        t_us = self._times[:cycles] + rng.uniform(0, _EARLIER_US) * (rng.random() < _EARLIER_SHARE)
        field = random_burst(kind, np.unique(t_us), self._model.xy_mm, rng)
        return rates_of(field, t_us, self._model) * np.float32(
            _BOOSTS.get(kind, 1) * math.exp(rng.uniform(*_LOG_SCALES))
        )
