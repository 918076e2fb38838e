"""A hardware file, as the keywords of `FaultModel.from_stim_circuit`."""

from pathlib import Path
from typing import Any

from qptorch.base.errors import InputError, unknown_choice
from qptorch.base.settings import Settings
from qptorch.circuits.hardware.error_rates import ErrorRates
from qptorch.circuits.parsing.schedule import GateTimes
from qptorch.files.configs import read_config
from qptorch.files.names import system_name
from qptorch.physics.chip import ChipSettings
from qptorch.physics.coherence import Transmon

# The tables whose values are plain numbers, with no name in two of them.
HARDWARE_TABLES: dict[str, type[Settings]] = {"gate_times": GateTimes, "transmon": Transmon, "chip": ChipSettings}
_CALIBRATIONS = (".json", ".csv", ".tsv")


def read_hardware(path: Path) -> dict[str, dict[str, Any]]:
    """With what the files that it names hold. A table or Qiskit's JSON stands for a file that names just that."""
    is_calibration = path.suffix.lower() in _CALIBRATIONS
    tables: dict[str, Any] = {"errors": {"files": path.name}} if is_calibration else read_config(path)
    for name in tables.keys() - {*HARDWARE_TABLES, "errors"}:
        raise InputError(f"{path}: {unknown_choice('table', name, [*HARDWARE_TABLES, 'errors'])}")
    errors = tables.pop("errors", None)
    parsed = {name: HARDWARE_TABLES[name].parse(values, f"{path}: {name}") for name, values in tables.items()}
    if errors is not None:
        if not isinstance(errors, dict):
            raise InputError(f'{path}: errors must be a table; name a file in it with files = "NAME"')
        names = files if isinstance(files := errors.get("files", []), list) else [files]
        paths = [path.parent / system_name(str(name)) for name in names]
        parsed["errors"] = ErrorRates.of(errors | {"files": paths}, f"{path}: errors")
    return {name: settings.model_dump(mode="json", exclude_unset=True) for name, settings in parsed.items()}
