"""The error mechanisms of a circuit: what each flips, and which faults make it up."""

import functools
import itertools
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import scipy.sparse
import stim
import torch
from torch import Tensor

from qptorch.circuits.error_models import circuit_error_model, listed_errors, merge_probabilities
from qptorch.circuits.loading import require_decodable_size
from qptorch.circuits.priors import PriorMap
from qptorch.circuits.propagation import NOTHING, EffectTable, fault_effects
from qptorch.circuits.schedule import GateTimes, Positions, Schedule
from qptorch.errors import InputError
from qptorch.physics.coherence import MIN_LOG_DENSITY, Transmon
from qptorch.physics.field import Field
from qptorch.sparse import to_torch


class FaultModel:
    """Derived once from a circuit, and good for every strike. Build it with one of the `from_` methods.

    Mechanisms are merged on detectors and observables together, and ordered by the first cycle in which they show.

    >>> from qptorch import surface_code
    >>> model = FaultModel.from_stim_circuit(surface_code(3, cycles=5))
    >>> model.num_cycles, model.num_detectors, model.check_matrix.layout
    (5, 40, torch.sparse_csr)
    """

    @classmethod
    def from_stim_circuit(
        cls,
        circuit: stim.Circuit,
        *,
        dem: stim.DetectorErrorModel | None = None,
        positions: Positions | None = None,
        pitch_mm: float = 1.0,
        gate_times: Mapping[str, float] | None = None,
        transmon: Mapping[str, float] | None = None,
    ) -> Self:
        """Noise in the circuit, or `dem` in its place, is the background; without either it is the baseline T1.

        `positions` maps qubits to (x, y) in place of QUBIT_COORDS, and `pitch_mm` is the length of their unit.
        `gate_times` may set one_qubit_ns, two_qubit_ns, measure_ns and reset_ns.
        `transmon` may set gap_uev, frequency_mhz, charging_mhz and baseline_t1_us.
        """
        if not isinstance(circuit, stim.Circuit):
            raise InputError(f"expected a stim.Circuit, not {type(circuit).__name__}")
        schedule = Schedule(circuit, GateTimes.parse(gate_times or {}, "gate_times"), positions, pitch_mm)
        constants = Transmon.parse(transmon or {}, "transmon")
        if dem is not None or schedule.noisy:
            constants = constants.model_copy(update={"baseline_t1_us": None})
        noise = circuit_error_model(circuit if dem is None else circuit.without_noise())
        if dem is not None:
            require_decodable_size(dem)
            if dem.num_detectors != circuit.num_detectors or dem.num_observables > circuit.num_observables:
                raise InputError(
                    f"the error model has {dem.num_detectors} detectors and {dem.num_observables} observables, "
                    f"but the circuit has {circuit.num_detectors} and {circuit.num_observables}"
                )
        return cls(noise if dem is None else dem, circuit, schedule, constants, own_noise=dem is None)

    @classmethod
    def from_detector_error_model(cls, dem: stim.DetectorErrorModel) -> Self:
        """Background noise alone, in a single cycle: enough for `static`, but not for sensing."""
        require_decodable_size(dem)
        return cls(dem, None, None, Transmon(baseline_t1_us=None), own_noise=False)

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
        self._circuit, self._schedule, self._transmon = circuit, schedule, transmon
        self._extra_noise = None if own_noise else noise
        self._detector_cycles = schedule.detector_cycles if schedule else np.zeros(self.num_detectors, int)

        table = EffectTable({NOTHING: 0})
        faults = fault_effects(schedule, table) if schedule else np.zeros((0, 3, 0), np.int32)
        background = merge_probabilities(*listed_errors(noise, self.num_detectors, table), len(table))
        effects, first_cycles, order = self._sorted_effects(table)
        self.num_mechanisms = len(order)
        self._effects, self._first_cycles, self._background = effects, first_cycles, background[order]
        mechanism_of = np.full(len(table), -1, np.int32)
        mechanism_of[order] = np.arange(len(order))
        self._phi, self._durations_us = self._count_faults(mechanism_of[faults])

    def __getstate__(self) -> dict[str, Any]:
        cached = ("_prior_map", "check_matrix", "observable_matrix", "phi")
        return {name: value for name, value in vars(self).items() if name not in cached}

    def _sorted_effects(self, table: EffectTable) -> tuple[scipy.sparse.csc_array, np.ndarray, np.ndarray]:
        """[detectors + observables, mechanisms] in an order that depends on nothing but the effects themselves."""
        sizes = np.fromiter(map(len, table), int, len(table))
        rows = np.fromiter(itertools.chain.from_iterable(table), np.int32, sizes.sum())
        shape = (self.num_detectors + self.num_observables, len(table))
        effects = scipy.sparse.csc_array((np.ones(len(rows), np.int8), rows, np.append(0, sizes.cumsum())), shape)
        effects = effects[:, 1:].sorted_indices()  # the first effect is the empty one
        starts, rows = effects.indptr[:-1], effects.indices
        row_cycles = np.append(self._detector_cycles, np.full(self.num_observables, self.num_cycles - 1))
        first_cycles = np.minimum.reduceat(row_cycles[rows], starts)
        row_hashes = np.random.default_rng(0).integers(1 << 63, size=shape[0], dtype=np.uint64)
        # Comparing leading rows keeps the interior cycles in one repeating order; the hash settles the rest.
        leading = [np.where(sizes[1:] > k, rows[(starts + k).clip(max=len(rows) - 1)], -1) for k in range(12)]
        hashes = np.bitwise_xor.reduceat(row_hashes[rows], starts)
        order = np.lexsort((hashes, *reversed(leading), first_cycles))
        return effects[:, order], first_cycles[order], order + 1

    def _count_faults(self, mechanisms: np.ndarray) -> tuple[scipy.sparse.csr_array, list[float]]:
        schedule = self._schedule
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
    def check_matrix(self) -> Tensor:
        """H: sparse float32 [detectors, mechanisms]."""
        return to_torch(self._effects[: self.num_detectors])

    @functools.cached_property
    def observable_matrix(self) -> Tensor:
        """Sparse float32 [observables, mechanisms]."""
        return to_torch(self._effects[self.num_detectors :])

    @functools.cached_property
    def phi(self) -> Tensor:
        """Sparse float32 [mechanisms, cycles x qubits x layer durations x (X or Y, Z)]: counts of faults."""
        return to_torch(self._phi)

    @property
    def t_us(self) -> np.ndarray:
        """float64 [cycles]: when each cycle starts."""
        return self._timed_schedule().t_us

    @property
    def xy_mm(self) -> np.ndarray:
        """float64 [qubits, 2], for the qubits that gates act on, by rising index."""
        return self._timed_schedule().xy_mm

    def priors(self, field: Field | None = None, *, parity: bool = False) -> Tensor:
        """float64 [mechanisms] under a field, or under the background alone.

        The paper sums fault probabilities, capped at 1/2. `parity` gives the exact chance of an odd number of faults.
        """
        log_density = self._log_density(field).reshape(-1, 1)
        return (self._prior_map.parity if parity else self._prior_map)(log_density)[:, 0]

    @functools.cached_property
    def _prior_map(self) -> PriorMap:
        return PriorMap(self._phi, self._background, self._durations_us, self._transmon)

    def _log_density(self, field: Field | None) -> Tensor:
        """float64 [cycles, qubits]."""
        if field is None:
            qubits = len(self._schedule.qubits) if self._schedule and self._durations_us else 0
            return torch.from_numpy(np.full((self.num_cycles, qubits), MIN_LOG_DENSITY))
        return torch.from_numpy(field.at(self.t_us, self.xy_mm)).log().clamp(min=MIN_LOG_DENSITY)

    def _timed_schedule(self) -> Schedule:
        if self._schedule is None:
            raise InputError("sensing needs a circuit, as an error model has no qubits or times; or use `static`")
        if not self._durations_us:
            raise InputError("the circuit has no TICK after a gate, so it has no layers for radiation to act on")
        return self._schedule


def as_fault_model(source: FaultModel | stim.Circuit | stim.DetectorErrorModel) -> FaultModel:
    if isinstance(source, FaultModel):
        return source
    if isinstance(source, stim.DetectorErrorModel):
        return FaultModel.from_detector_error_model(source)
    return FaultModel.from_stim_circuit(source)
