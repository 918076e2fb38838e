"""What drawing and scoring need of a strike, worked out once and kept."""

from collections.abc import Callable

import torch
from torch import Tensor

from qptorch.base import limits
from qptorch.base.caching import cached_property
from qptorch.circuits.model.fault_model import FaultModel, faults_of
from qptorch.circuits.shots.sampling import sampler_of
from qptorch.physics.field import Field

_BYTES_FOR_A_MECHANISM = 16  # its rate, and the genie's two kinds of prior


class Strike:
    def __init__(self, model: FaultModel, field: Field | None) -> None:
        self.model, self.field, self._priors = model, field, dict[bool, Tensor]()
        self.rates = sampler_of(model).rates_over_background(faults_of(model).added_exposure(field))

    @cached_property
    def density(self) -> Tensor:
        """[cycles, qubits]."""
        assert self.field is not None
        return torch.from_numpy(self.field.at(self.model.t_us, self.model.xy_mm)).float()

    def priors(self, parity: bool) -> Tensor:
        if parity not in self._priors:
            self._priors[parity] = self.model.priors(self.field, parity=parity).float()
        return self._priors[parity]

    @property
    def most_bytes(self) -> int:
        field_bytes = 2 * self.field.density.nbytes * (1 + len(self.field.noise)) if self.field else 0
        return _BYTES_FOR_A_MECHANISM * self.model.num_mechanisms + field_bytes


class KeptStrikes:
    """An ensemble's strikes come round in turn, so when they do not all fit, its first ones stay. Others' make room."""

    def __init__(self, most_bytes: int = limits.WORKING_BYTES // 2) -> None:
        self._free, self._by_ensemble = most_bytes, dict[str, dict[int, Strike]]()

    def get(self, ensemble: str, index: int, make: Callable[[], Strike]) -> Strike:
        own = self._by_ensemble[ensemble] = self._by_ensemble.pop(ensemble, {})
        if strike := own.get(index):
            return strike
        strike = make()
        while strike.most_bytes > self._free and (oldest := next(iter(self._by_ensemble))) != ensemble:
            self._free += sum(each.most_bytes for each in self._by_ensemble.pop(oldest).values())
        if strike.most_bytes <= self._free:
            own[index], self._free = strike, self._free - strike.most_bytes
        return strike
