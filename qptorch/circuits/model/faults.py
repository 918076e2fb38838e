"""The arrays behind a `FaultModel`: what each mechanism flips, and which faults make it up."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import stim
import torch
from torch import Tensor

from qptorch.base.caching import cached_property
from qptorch.base.errors import InputError
from qptorch.circuits.model.exposures import kind_exposure
from qptorch.circuits.model.priors import PriorMap
from qptorch.circuits.model.tracing import Trace
from qptorch.circuits.parsing.schedule import Schedule
from qptorch.physics.coherence import MIN_LOG_DENSITY, Transmon
from qptorch.physics.field import Field
from qptorch.physics.kinds import KINDS, RELAXATION, rate_of


class Origin(NamedTuple):
    """What the user gave. With no error model, the circuit's own noise is the background."""

    circuit: stim.Circuit | None
    error_model: stim.DetectorErrorModel | None
    transmon: Transmon


class Faults:
    """`effects` is [detectors + observables, mechanisms], and `phi` counts faults by site, duration and Pauli."""

    def __init__(self, origin: Origin, schedule: Schedule | None, traced: Trace, observables: int) -> None:
        self.schedule, self.traced = schedule, traced
        self.circuit, self.extra_noise, self.transmon = origin
        self.effects, self.detector_cycles, self.first_cycles, self.background = traced[:4]
        self.num_detectors, self.num_observables = len(self.detector_cycles), observables
        self.num_cycles = schedule.cycles if schedule else int(self.detector_cycles.max(initial=0)) + 1
        self.num_mechanisms = len(self.background)
        self.durations_us: list[float] = schedule.durations_us if schedule else []
        self._exposures: dict[str, scipy.sparse.csr_array] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "prior_map"}

    @cached_property
    def phi(self) -> scipy.sparse.csr_array:
        schedule, durations, mechanisms = self.schedule, self.durations_us, self.traced.faults
        if schedule is None or not durations:
            return scipy.sparse.csr_array((self.num_mechanisms, 0), dtype=np.float32)
        qubits = len(schedule.qubits)
        sites = schedule.layer_cycles[:, None, None] * qubits + np.arange(qubits)
        slots = sites * len(durations) + np.searchsorted(durations, schedule.layer_us)[:, None, None]
        columns, seen = 2 * slots + np.array([0, 0, 1])[:, None], mechanisms >= 0
        shape = (self.num_mechanisms, self.num_cycles * qubits * len(durations) * 2)
        return scipy.sparse.csr_array((np.ones(seen.sum(), np.float32), (mechanisms[seen], columns[seen])), shape)

    @cached_property
    def detector_spans(self) -> np.ndarray:
        """int [detectors]: the cycles from the first mechanism that flips each to its own, both included."""
        earliest = np.append(self.detector_cycles, np.zeros(self.num_observables, int))
        np.minimum.at(earliest, self.effects.indices, np.repeat(self.first_cycles, np.diff(self.effects.indptr)))
        return self.detector_cycles - earliest[: self.num_detectors] + 1

    @property
    def undetectable(self) -> np.ndarray:
        """The mechanisms that flip observables alone."""
        return np.flatnonzero(self.effects.indices[self.effects.indptr[:-1]] >= self.num_detectors)

    @cached_property
    def prior_map(self) -> PriorMap:
        return PriorMap(self.phi, self.background, self.durations_us, self.transmon)

    @property
    def can_be_struck(self) -> bool:
        return bool(self.schedule and self.durations_us and not self.schedule.unplaced)

    @property
    def density_for_a_rate(self) -> float:
        """The density that makes a qubit decay once in a cycle of mean length."""
        return 1 / (self.transmon.relaxation_slope * float(self.timed_schedule().cycle_us.mean()))

    def exposure(self, kind: str) -> scipy.sparse.csr_array:
        """[mechanisms, sites], for a unit of that kind's rate."""
        if kind == RELAXATION:
            return self.prior_map.exposure.matrix * self.density_for_a_rate
        if kind not in self._exposures:
            parts = self.timed_schedule(), self.traced.faults, self.traced.readings, self.num_mechanisms
            self._exposures[kind] = kind_exposure(KINDS[kind], *parts)
        return self._exposures[kind]

    def expected_faults(self, kind: str) -> np.ndarray:
        """[cycles, qubits]: the faults that a unit of density, or of another kind's rate, adds there."""
        faults = self.exposure(kind).sum(0).reshape(self.num_cycles, -1) / 2
        return faults / self.density_for_a_rate if kind == RELAXATION else faults

    def other_noise(self, field: Field | None) -> np.ndarray:
        """float64 [mechanisms]: the probabilities that the field's other kinds add."""
        return -np.expm1(-self._other_exposure(field)) / 2

    def added_exposure(self, field: Field | None) -> np.ndarray:
        """float64 [mechanisms]: -log(1 - 2p) of all that is not the background."""
        if field is None and not (self.durations_us and self.transmon.baseline_rate):
            return np.zeros(self.num_mechanisms)
        exposure = self.prior_map.exposure_of(self.log_density(field).ravel())
        return exposure + self._other_exposure(field) if field and field.noise else exposure

    def _other_exposure(self, field: Field | None) -> np.ndarray:
        exposure = np.zeros(self.num_mechanisms)
        for kind in field.noise if field else ():
            assert field is not None
            schedule = self.timed_schedule()
            exposure += self.exposure(kind) @ rate_of(kind, field.at(schedule.t_us, schedule.xy_mm, kind)).ravel()
        return exposure

    def log_density(self, field: Field | None) -> Tensor:
        """float64 [cycles, qubits]."""
        if field is None:
            qubits = len(self.schedule.qubits) if self.schedule and self.durations_us else 0
            return torch.from_numpy(np.full((self.num_cycles, qubits), MIN_LOG_DENSITY))
        schedule = self.timed_schedule()
        return torch.from_numpy(field.at(schedule.t_us, schedule.xy_mm)).log().clamp(min=MIN_LOG_DENSITY)

    def timed_schedule(self) -> Schedule:
        if self.schedule is None:
            raise InputError("sensing needs a circuit, as an error model has no qubits or times; or use `static`")
        if not self.durations_us:
            raise InputError("the circuit has no layer that takes time before its last, for radiation to act on")
        return self.schedule
