"""The flags that turn files into a fault model, shared by several commands."""

import dataclasses
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cyclopts

from qptorch.base.errors import InputError
from qptorch.cli.console import progress_bar
from qptorch.cli.flags import OptionalPipe, given, warn_unused

if TYPE_CHECKING:
    from qptorch.circuits.model.fault_model import FaultModel


@cyclopts.Parameter(name="*")
@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelFiles:
    circuit: OptionalPipe = None
    """A Stim circuit. Its noise is the background; a noiseless one gets the baseline T1."""
    dem: OptionalPipe = None
    """A detector error model to use as the background."""
    positions: OptionalPipe = None
    """A CSV table (qubit, x, y) in place of QUBIT_COORDS."""
    pitch_mm: float | None = None
    """The length of one unit of position, 1 by default; or the pitch of a built-in code."""
    hardware: OptionalPipe = None
    """A TOML file with the tables gate_times, transmon, chip and errors; or errors as .csv, or as Qiskit's .json."""

    def paths(self) -> dict[str, Path | None]:
        return {f"--{name}": getattr(self, name) for name in ("circuit", "dem", "positions", "hardware")}

    def hardware_values(self) -> dict[str, dict[str, Any]]:
        from qptorch.circuits.hardware.hardware_file import read_hardware

        return read_hardware(self.hardware) if self.hardware else {}

    def _tables(self, already_read: dict[str, Any] | None) -> dict[str, Any]:
        return self.hardware_values() if already_read is None else already_read

    def load(
        self, code: str | None = None, cycles: int = 1, hardware: dict[str, Any] | None = None, **options: Any
    ) -> "FaultModel":
        """Without a file, the built-in `code` stands in, if there is one. `hardware` is that file, if already read."""
        from qptorch.circuits.codes.css import css_code
        from qptorch.circuits.codes.named import named_code
        from qptorch.circuits.model.fault_model import FaultModel
        from qptorch.circuits.parsing.loading import positions_are_in_mm, read_circuit, read_error_model, read_positions
        from qptorch.files.matrices import MATRIX_SUFFIXES, read_check_matrices

        dem = read_error_model(self.dem) if self.dem else None
        if self.circuit is None and dem is not None:
            warn_unused("without --circuit", positions=self.positions, pitch_mm=self.pitch_mm, hardware=self.hardware)
            with progress_bar("building the model; errors read", dem.num_errors):
                return FaultModel.from_detector_error_model(dem)
        pitch = given(pitch_mm=self.pitch_mm)
        if self.circuit:
            circuit = read_circuit(self.circuit)
        elif code and Path(code).suffix.lower() in MATRIX_SUFFIXES:
            places = read_positions(self.positions) if self.positions else None
            hx, hz = read_check_matrices(Path(code))
            circuit = css_code(hx, hz, cycles=cycles, positions=places, **options, **pitch)
            return FaultModel.from_stim_circuit(circuit, dem=dem, **self._tables(hardware))
        elif code:
            circuit, pitch = named_code(code, cycles, **options, **pitch), pitch if self.positions else {}
        else:
            raise InputError("give --circuit, or --dem, or both")
        positions = read_positions(self.positions) if self.positions else None
        if self.positions and self.pitch_mm not in (None, 1) and positions_are_in_mm(self.positions):
            clash = (
                f"the columns of {self.positions} are in mm already, and --pitch_mm scales them by {self.pitch_mm:g}"
            )
            warnings.warn(f"{clash}; leave it out if they are right as they stand", stacklevel=2)
        settings: dict[str, Any] = {**pitch, **self._tables(hardware)}
        with progress_bar("building the model; detectors traced", circuit.num_detectors):
            return FaultModel.from_stim_circuit(circuit, dem=dem, positions=positions, **settings)


NO_FILES = ModelFiles()
