"""The flags that turn files into a fault model, shared by several commands."""

import dataclasses
from pathlib import Path

import cyclopts

from qptorch.base.errors import InputError
from qptorch.base.settings import Settings
from qptorch.circuits.fault_model import FaultModel
from qptorch.circuits.loading import read_circuit, read_error_model, read_positions
from qptorch.files.configs import read_config


class _Hardware(Settings):
    gate_times: dict[str, float] | None = None
    transmon: dict[str, float] | None = None


@cyclopts.Parameter(name="*")
@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelFiles:
    circuit: Path | None = None
    """A Stim circuit. Its noise is the background; a noiseless one gets the baseline T1."""
    dem: Path | None = None
    """A detector error model to use as the background."""
    positions: Path | None = None
    """A CSV table (qubit, x, y) in place of QUBIT_COORDS."""
    pitch_mm: float = 1.0
    """The length of one unit of position."""
    hardware: Path | None = None
    """A TOML file with the tables gate_times and transmon."""

    def paths(self) -> list[Path | None]:
        return [self.circuit, self.dem, self.positions, self.hardware]

    def load(self) -> FaultModel:
        dem = read_error_model(self.dem) if self.dem else None
        if self.circuit is None:
            if dem is None:
                raise InputError("give --circuit, or --dem, or both")
            return FaultModel.from_detector_error_model(dem)
        hardware = _Hardware.parse(read_config(self.hardware) if self.hardware else {}, str(self.hardware))
        positions = read_positions(self.positions) if self.positions else None
        return FaultModel.from_stim_circuit(
            read_circuit(self.circuit), dem=dem, positions=positions, pitch_mm=self.pitch_mm, **dict(hardware)
        )


NO_FILES = ModelFiles()
