"""The circuit of a sweep's row or of a study."""

import functools
import json
from typing import Any, NamedTuple

import numpy as np
import stim

from qptorch.circuits.codes.css import css_code
from qptorch.circuits.codes.named import named_code
from qptorch.circuits.codes.noise import noise_levels, with_noise
from qptorch.circuits.hardware.hardware_file import HARDWARE_TABLES
from qptorch.circuits.hardware.noisy_qubits import layered
from qptorch.circuits.model.fault_model import FaultModel
from qptorch.studies.ensembles import digest_of


class Code(NamedTuple):
    """A built-in code, check matrices or a circuit. Small enough to send to a worker, which builds the model once."""

    name: str
    cycles: int
    basis: str
    text: str = ""
    variant: tuple[tuple[str, Any], ...] = ()  # the values of the axes that are given
    # What files held, as JSON.
    checks: str = ""  # the number of data qubits, and each X and each Z check's
    positions: str = ""
    hardware: str = ""

    @functools.lru_cache(4)  # noqa: B019
    def model(self) -> FaultModel:
        def given(*names: str) -> dict[str, Any]:
            return {name: value for name, value in self.variant if name in names}

        tables, noise, pitch = json.loads(self.hardware or "{}"), given("noise", "noise_model"), given("pitch_mm")
        tables |= {name: tables.get(name, {}) | given(*kind.model_fields) for name, kind in HARDWARE_TABLES.items()}
        places = {int(qubit): xy for qubit, xy in json.loads(self.positions).items()} if self.positions else None
        if self.checks:
            hx, hz = self._matrices()
            circuit = css_code(hx, hz, cycles=self.cycles, basis=self.basis, positions=places, **noise, **pitch)
            return FaultModel.from_stim_circuit(circuit, **tables)
        if not self.text:
            circuit, pitch = named_code(self.name, self.cycles, self.basis, **noise, **pitch), pitch if places else {}
        elif noise:
            levels = noise_levels(noise["noise"], noise.get("noise_model", "uniform")).for_any_circuit()
            circuit = with_noise(layered(stim.Circuit(self.text)), levels)
        else:
            circuit = stim.Circuit(self.text)
        return FaultModel.from_stim_circuit(circuit, positions=places, **pitch, **tables)

    def _matrices(self) -> list[np.ndarray]:
        data, *both = json.loads(self.checks)
        return [
            np.array([np.bincount(np.array(support, int), minlength=data) for support in checks]) for checks in both
        ]

    def identity(self) -> dict[str, Any]:
        described = {"circuit": digest_of(self.text)} if self.text else {"basis": self.basis}
        files = {name: content for name in ("checks", "positions", "hardware") if (content := getattr(self, name))}
        described |= {"files_read": digest_of(files)} if files else {}
        return {"code": self.name, "cycles": self.cycles, **described, **dict(self.variant)}
