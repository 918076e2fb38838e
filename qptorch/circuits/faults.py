"""The arrays behind a `FaultModel`: what each mechanism flips, and which faults make it up."""

import functools
import itertools
from typing import Any

import numpy as np
import scipy.sparse
import stim
import torch
from torch import Tensor

from qptorch.base.errors import InputError
from qptorch.circuits.error_models import listed_errors, merge_probabilities
from qptorch.circuits.exposures import kind_exposure
from qptorch.circuits.priors import PriorMap
from qptorch.circuits.propagation import NOTHING, EffectTable, fault_effects
from qptorch.circuits.schedule import Schedule
from qptorch.physics.coherence import MIN_LOG_DENSITY, Transmon
from qptorch.physics.field import Field
from qptorch.physics.kinds import KINDS, RELAXATION, rate_of


class Faults:
    """`effects` is [detectors + observables, mechanisms], and `phi` counts faults by site, duration and Pauli."""

    def __init__(
        self,
        noise: stim.DetectorErrorModel,
        circuit: stim.Circuit | None,
        schedule: Schedule | None,
        transmon: Transmon,
        own_noise: bool,
    ) -> None:
        source = noise if circuit is None else circuit
        self.num_detectors: int = source.num_detectors
        self.num_observables: int = source.num_observables
        self.num_cycles = schedule.cycles if schedule else 1
        self.circuit, self.schedule, self.transmon = circuit, schedule, transmon
        self.extra_noise = None if own_noise else noise
        self.detector_cycles = schedule.detector_cycles if schedule else np.zeros(self.num_detectors, int)

        table = EffectTable({NOTHING: 0})
        faults, readings = fault_effects(schedule, table) if schedule else (np.zeros((0, 3, 0), np.int32), [])
        background = merge_probabilities(*listed_errors(noise, self.num_detectors, table), len(table))
        effects, first_cycles, order = self._sorted_effects(table)
        self.num_mechanisms = len(order)
        self.effects, self.first_cycles, self.background = effects, first_cycles, background[order]
        mechanism_of = np.full(len(table), -1, np.int32)
        mechanism_of[order] = np.arange(len(order))
        self._faults = mechanism_of[faults]
        self.phi, self.durations_us = self._count_faults(self._faults)
        # Where a wrong result alone is no mechanism, a flip of the qubit stands for it.
        rows = [
            (*place, mechanism_of[table.get(misread, table.get(flipped, 0))]) for *place, misread, flipped in readings
        ]
        self._readings = np.array(rows, int).reshape(-1, 3)
        self._exposures: dict[str, scipy.sparse.csr_array] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "prior_map"}

    def _sorted_effects(self, table: EffectTable) -> tuple[scipy.sparse.csc_array, np.ndarray, np.ndarray]:
        """[detectors + observables, mechanisms] in an order that depends on nothing but the effects themselves."""
        sizes = np.fromiter(map(len, table), int, len(table))
        rows = np.fromiter(itertools.chain.from_iterable(table), np.int32, sizes.sum())
        shape = (self.num_detectors + self.num_observables, len(table))
        effects = scipy.sparse.csc_array((np.ones(len(rows), np.int8), rows, np.append(0, sizes.cumsum())), shape)
        effects = effects[:, 1:].sorted_indices()  # the first effect is the empty one
        starts, rows = effects.indptr[:-1], effects.indices
        row_cycles = np.append(self.detector_cycles, np.full(self.num_observables, self.num_cycles - 1))
        first_cycles = np.minimum.reduceat(row_cycles[rows], starts)
        row_hashes = np.random.default_rng(0).integers(1 << 63, size=shape[0], dtype=np.uint64)
        # Comparing leading rows keeps the interior cycles in one repeating order; the hash settles the rest.
        leading = [np.where(sizes[1:] > k, rows[(starts + k).clip(max=len(rows) - 1)], -1) for k in range(12)]
        hashes = np.bitwise_xor.reduceat(row_hashes[rows], starts)
        order = np.lexsort((hashes, *reversed(leading), first_cycles))
        return effects[:, order], first_cycles[order], order + 1

    def _count_faults(self, mechanisms: np.ndarray) -> tuple[scipy.sparse.csr_array, list[float]]:
        schedule = self.schedule
        if schedule is None or not schedule.layer_us.any():
            return scipy.sparse.csr_array((self.num_mechanisms, 0), dtype=np.float32), []
        durations = np.unique(schedule.layer_us[schedule.layer_us > 0])
        qubits = len(schedule.qubits)
        sites = schedule.layer_cycles[:, None, None] * qubits + np.arange(qubits)
        slots = sites * len(durations) + np.searchsorted(durations, schedule.layer_us)[:, None, None]
        columns, seen = 2 * slots + np.array([0, 0, 1])[:, None], mechanisms >= 0
        shape = (self.num_mechanisms, self.num_cycles * qubits * len(durations) * 2)
        counts = np.ones(seen.sum(), np.float32)
        return scipy.sparse.csr_array((counts, (mechanisms[seen], columns[seen])), shape), durations.tolist()

    @functools.cached_property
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
            parts = self.timed_schedule(), self._faults, self._readings, self.num_mechanisms
            self._exposures[kind] = kind_exposure(KINDS[kind], *parts)
        return self._exposures[kind]

    def harm(self, kind: str) -> np.ndarray:
        """[cycles, qubits]: the faults that a unit of density, or of another kind's rate, adds there."""
        faults = self.exposure(kind).sum(0).reshape(self.num_cycles, -1) / 2
        return faults / self.density_for_a_rate if kind == RELAXATION else faults

    def other_noise(self, field: Field | None) -> np.ndarray:
        """float64 [mechanisms]: the probabilities that the field's other kinds add."""
        exposure = np.zeros(self.num_mechanisms)
        for kind in field.noise if field else ():
            assert field is not None
            schedule = self.timed_schedule()
            exposure += self.exposure(kind) @ rate_of(kind, field.at(schedule.t_us, schedule.xy_mm, kind)).ravel()
        return -np.expm1(-exposure) / 2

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
            raise InputError("the circuit has no TICK after a gate, so it has no layers for radiation to act on")
        return self.schedule
