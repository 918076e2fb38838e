"""The error mechanisms of a circuit, as users see them."""

import functools
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import stim
import torch
from torch import Tensor

from qptorch.base.caching import cached_property
from qptorch.base.errors import InputError
from qptorch.base.sparse import to_torch
from qptorch.circuits.hardware.error_rates import ErrorRates
from qptorch.circuits.hardware.hardware_file import HARDWARE_TABLES, read_hardware
from qptorch.circuits.hardware.noisy_qubits import with_error_rates
from qptorch.circuits.model.faults import Faults, Origin
from qptorch.circuits.model.folding import Folded
from qptorch.circuits.parsing.error_models import gauges
from qptorch.circuits.parsing.layers import warn_of_derived_layers
from qptorch.circuits.parsing.schedule import GateTimes, Positions, Schedule
from qptorch.circuits.parsing.standalone import HAS_ERRORS, stored_values
from qptorch.circuits.parsing.steps import is_noisy
from qptorch.files.atomic import PathLike
from qptorch.physics.chip import ChipSettings
from qptorch.physics.coherence import Transmon
from qptorch.physics.field import Field

_TOKEN_SHARE = 1e-3


class FaultModel:
    """Derived once from a circuit, and good for every strike. Build it with one of the `from_` methods.

    Mechanisms are merged on detectors and observables together, and ordered by the first cycle in which they show.
    Long REPEAT blocks stay folded, until a matrix or the priors of the whole run are asked for.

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
        chip: Mapping[str, float] | None = None,
        errors: Mapping[str, Any] | PathLike | None = None,
        hardware: PathLike | None = None,
    ) -> Self:
        """Noise in the circuit, or `dem` in its place, is the background; without either it is the baseline T1.

        `positions` maps qubits to (x, y) in place of QUBIT_COORDS, and `pitch_mm` is the length of their unit.
        `hardware` is a file as in docs/chips.md. The other keywords are its tables, and win over it:
        `gate_times` may set one_qubit_ns, two_qubit_ns, measure_ns, reset_ns and pause_ns.
        `transmon` may set gap_uev, frequency_mhz, charging_mhz and baseline_t1_us.
        `chip` sets what a strike meets, such as chip_mm and gap_engineering.
        `errors` adds each qubit's T1, T2, readout and gate errors. It may also be a file: a table, or Qiskit's JSON.
        """
        if not isinstance(circuit, stim.Circuit):
            raise InputError(f"expected a stim.Circuit, not {type(circuit).__name__}")
        stored, tables = stored_values(circuit), read_hardware(Path(hardware)) if hardware else {}
        gate_times, transmon, chip = (
            {**tables.get(name, {}), **(given or {})}
            for name, given in zip(HARDWARE_TABLES, (gate_times, transmon, chip), strict=True)
        )
        errors = tables.get("errors") if errors is None else errors
        if positions is None and pitch_mm == stored.get("pitch_mm"):  # its coordinates hold that pitch already
            pitch_mm = 1.0
        stored_times, stored_constants, stored_chip = (
            {k: v for k, v in stored.items() if k in kind.model_fields} for kind in (GateTimes, Transmon, ChipSettings)
        )
        rates = None if errors is None else ErrorRates.of(errors)
        times = GateTimes.parse({**stored_times, **(rates.times if rates else {}), **gate_times}, "gate_times")
        constants = Transmon.parse({**stored_constants, **transmon}, "transmon")
        chip_settings = ChipSettings.parse({**stored_chip, **chip}, "chip")
        if "unechoed_ns" in chip and chip_settings.gap_engineering == 1:
            warnings.warn("unechoed_ns does not apply without gap_engineering", stacklevel=2)
        states_baseline, baseline = "baseline_t1_us" in transmon, constants
        if rates and dem is not None:
            warnings.warn("the qubits' errors do not apply, since the error model is the background", stacklevel=2)
        elif rates:
            if stored.get(HAS_ERRORS) and rates.circuit_noise == "add":
                message = "the circuit has a chip's errors already, from `qptorch sample`, and these add to them"
                warnings.warn(f'{message}; leave the hardware out, or set circuit_noise = "replace"', stacklevel=2)
            states_baseline &= not rates.falls_back_on_baseline(circuit)
            circuit = with_error_rates(circuit, rates, times, constants.baseline_t1_us)
        if dem is not None or is_noisy(circuit):
            if states_baseline:
                message = "baseline_t1_us does not apply, since the circuit's noise is the background"
                warnings.warn(f"{message}; t1_us in the table `errors` adds to it", stacklevel=2)
            constants = constants.model_copy(update={"baseline_t1_us": None})
        if dem is not None and (
            dem.num_detectors != circuit.num_detectors or dem.num_observables > circuit.num_observables
        ):
            raise InputError(
                f"the error model has {dem.num_detectors} detectors and {dem.num_observables} observables, "
                f"but the circuit has {circuit.num_detectors} and {circuit.num_observables}"
            )
        schedule_of = functools.partial(
            Schedule, times=times, positions=positions and dict(positions), pitch_mm=pitch_mm
        )
        folded = Folded(Origin(circuit.copy(), dem and dem.copy(), constants), schedule_of, chip_settings)
        _warn_of_gauges(folded)
        if dem is None and not (rates or states_baseline):
            _warn_of_token_noise(folded.short, baseline)
        if "pause_ns" in gate_times and folded.short.schedule and not folded.short.schedule.has_pauses:
            warnings.warn("pause_ns does not apply, since every layer of the circuit has a gate", stacklevel=2)
        if folded.short.schedule and folded.short.schedule.has_derived_layers:
            warn_of_derived_layers()
        return cls(folded)

    @classmethod
    def from_detector_error_model(cls, dem: stim.DetectorErrorModel) -> Self:
        """Background noise alone: enough for `static`, but not for sensing.

        Its cycles are the values of its detectors' time coordinate. Without coordinates it has one.
        """
        if not isinstance(dem, stim.DetectorErrorModel):
            raise InputError(f"expected a stim.DetectorErrorModel, not {type(dem).__name__}")
        return cls(Folded(Origin(None, dem.copy(), Transmon(baseline_t1_us=None)), None))

    def __init__(self, folded: Folded) -> None:
        self._folded, self.num_observables = folded, folded.short.num_observables
        self.num_cycles, self.num_detectors, self.num_mechanisms = map(
            folded.total, ("cycles", "detectors", "mechanisms")
        )

    @property
    def _faults(self) -> Faults:
        return self._folded.whole

    def __repr__(self) -> str:
        sizes = f"{self.num_detectors} detectors, {self.num_observables} observables, {self.num_mechanisms} mechanisms"
        return f"<qptorch.FaultModel: {sizes}, {self.num_cycles} cycles>"

    def __getstate__(self) -> dict[str, Any]:
        cached = ("check_matrix", "observable_matrix", "phi")
        return {name: value for name, value in vars(self).items() if name not in cached}

    @cached_property
    def check_matrix(self) -> Tensor:
        """H: sparse float32 [detectors, mechanisms]."""
        return to_torch(self._faults.effects[: self.num_detectors])

    @cached_property
    def observable_matrix(self) -> Tensor:
        """Sparse float32 [observables, mechanisms]."""
        return to_torch(self._faults.effects[self.num_detectors :])

    @cached_property
    def phi(self) -> Tensor:
        """Sparse float32 [mechanisms, cycles x qubits x layer durations x (X or Y, Z)]: counts of faults."""
        return to_torch(self._faults.phi)

    @property
    def t_us(self) -> np.ndarray:
        """float64 [cycles]: when each cycle starts."""
        return self._folded.t_us

    @property
    def xy_mm(self) -> np.ndarray:
        """float64 [qubits, 2], for the qubits that gates act on, by rising index."""
        return self._folded.short.timed_schedule().xy_mm

    @property
    def chip(self) -> dict[str, float]:
        """The chip under its qubits, as `muon_strike` takes it."""
        return self._folded.chip.model_dump(exclude_none=True)

    def priors(self, field: Field | None = None, *, parity: bool = False) -> Tensor:
        """float64 [mechanisms] under a field, or under the background alone.

        The paper sums fault probabilities, capped at 1/2. `parity` gives the exact one of an odd number of faults.
        """
        if field is None and not (self._faults.durations_us and self._faults.transmon.baseline_rate):
            return torch.from_numpy(self._faults.background.copy())
        log_density = self._faults.log_density(field).reshape(-1, 1)
        priors = (self._faults.prior_map.parity if parity else self._faults.prior_map)(log_density)[:, 0]
        return (
            priors + (1 - 2 * priors) * torch.from_numpy(self._faults.other_noise(field))
            if field and field.noise
            else priors
        )


def _warn_of_token_noise(faults: Faults, baseline: Transmon) -> None:
    """A few stray channels take the place of every qubit's T1, which is seldom what was meant."""
    if (
        faults.transmon.baseline_t1_us
        or not faults.schedule
        or 2 * (faults.background > 0).sum() > faults.num_mechanisms
    ):
        return
    decays = baseline.baseline_rate * faults.schedule.layer_us.sum() * len(faults.schedule.qubits)
    if (expected := faults.background.sum()) < _TOKEN_SHARE * decays:
        message = f"the circuit's own noise, of only {expected:.2g} faults a run, takes the place of the baseline T1"
        warnings.warn(f"{message}; to have both, set t1_us in the table `errors`", stacklevel=3)


def _warn_of_gauges(folded: Folded) -> None:
    """A detector that is random may be a mistake, unless an error model that comes with the circuit has it so."""
    short, is_given = folded.short, folded.origin.error_model is not None
    assert short.schedule is not None
    coins = short.effects[:, np.flatnonzero(np.abs(short.background - 0.5) < 0.01)].indices
    if not (is_given or len(coins)):
        return
    random = gauges(short.schedule.circuit).indices  # Stim checks the observables here, too
    if len(random := np.setdiff1d(random, coins) if is_given else random):
        name = f"detector D{folded.detector_number(int(random.min()))} is random even without noise"
        lacks = "but the error model has no error of probability 1/2 for it; make it with allow_gauge_detectors"
        taken = "so it and any like it are taken for gauge detectors; if none is meant, check its records"
        warnings.warn(f"{name}, {lacks if is_given else taken}", stacklevel=3)


def faults_of(model: FaultModel) -> Faults:
    """The package's own way in. It unrolls the run."""
    return model._faults


def folded_of(model: FaultModel) -> Folded:
    return model._folded


def template_of(model: FaultModel, more: Sequence[int]) -> FaultModel:
    """The same run, with only so many more of each period than its folded form has."""
    folded = folded_of(model)
    if list(more) == [period.spare for period in folded.periods]:
        return model
    return FaultModel(folded.cut_to(more))


def with_error_model(model: FaultModel, dem: stim.DetectorErrorModel) -> FaultModel:
    """The same circuit and hardware, with another background."""
    return FaultModel(folded_of(model).with_error_model(dem))


def as_fault_model(source: FaultModel | stim.Circuit | stim.DetectorErrorModel) -> FaultModel:
    if isinstance(source, FaultModel):
        return source
    if isinstance(source, stim.DetectorErrorModel):
        return FaultModel.from_detector_error_model(source)
    return FaultModel.from_stim_circuit(source)
