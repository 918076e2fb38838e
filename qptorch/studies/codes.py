"""The circuit of a sweep's row or of a study."""

import functools
from pathlib import Path
from typing import Any, NamedTuple, Self

import stim

from qptorch.circuits.codes.named import named_code
from qptorch.circuits.model.fault_model import FaultModel
from qptorch.circuits.parsing.loading import read_circuit
from qptorch.circuits.parsing.schedule import GateTimes
from qptorch.physics.coherence import Transmon
from qptorch.studies.ensembles import digest_of


class Code(NamedTuple):
    """A built-in code, or a circuit's text. Small enough to send to a worker, which builds the model once."""

    name: str
    cycles: int
    basis: str
    text: str = ""
    variant: tuple[tuple[str, Any], ...] = ()  # the noise, the pitch and the hardware values that are given

    @classmethod
    def from_file(cls, path: Path) -> Self:
        code = cls(path.name, 0, "", str(read_circuit(path)))
        return code._replace(cycles=code.model().num_cycles)

    @functools.lru_cache(4)  # noqa: B019
    def model(self) -> FaultModel:
        def given(*names: str) -> dict[str, Any]:
            return {name: value for name, value in self.variant if name in names}

        hardware: dict[str, Any] = {
            "gate_times": given(*GateTimes.model_fields),
            "transmon": given(*Transmon.model_fields),
        }
        if self.text:
            return FaultModel.from_stim_circuit(stim.Circuit(self.text), **given("pitch_mm"), **hardware)
        circuit = named_code(self.name, self.cycles, self.basis, **given("pitch_mm", "noise", "noise_model"))
        return FaultModel.from_stim_circuit(circuit, **hardware)

    def identity(self) -> dict[str, Any]:
        described = {"circuit": digest_of(self.text)} if self.text else {"basis": self.basis}
        return {"code": self.name, "cycles": self.cycles, **described, **dict(self.variant)}
