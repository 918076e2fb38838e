"""The keys of a sweep or a study that choose its circuits, chips and strikes."""

import functools
import itertools
import json
import warnings
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, PositiveFloat, PositiveInt

from qptorch.base.errors import InputError, choose
from qptorch.base.settings import Settings
from qptorch.circuits.codes.css import checked_matrices, supports
from qptorch.circuits.codes.named import named_code
from qptorch.circuits.codes.noise import NOISE_MODELS
from qptorch.circuits.hardware.hardware_file import HARDWARE_TABLES, read_hardware
from qptorch.circuits.parsing.loading import read_circuit, read_positions
from qptorch.circuits.parsing.steps import is_noisy
from qptorch.files.matrices import MATRIX_SUFFIXES, read_check_matrices
from qptorch.files.names import system_name
from qptorch.studies.codes import Code

_HARDWARE = [name for table in HARDWARE_TABLES.values() for name in table.model_fields]
AXES = ("noise", "noise_model", "pitch_mm", "positions", "hardware", *_HARDWARE)


class MatrixFiles(Settings):
    hx: str
    hz: str
    name: str = ""


class DesignSettings(Settings):
    codes: list[str | dict[str, Any]] = Field(min_length=1)
    cycles: list[PositiveInt] = Field([100], min_length=1)
    basis: list[Literal["X", "Z"]] = Field(["Z"], min_length=1)
    noise: list[float] = Field([], min_length=1)
    noise_model: list[str] = Field(["uniform"], min_length=1)
    pitch_mm: list[PositiveFloat] = Field([], min_length=1)
    positions: list[str] = Field([], min_length=1)
    hardware: list[str] = Field([], min_length=1)
    one_qubit_ns: list[float] = Field([], min_length=1)
    two_qubit_ns: list[float] = Field([], min_length=1)
    measure_ns: list[float] = Field([], min_length=1)
    reset_ns: list[float] = Field([], min_length=1)
    pause_ns: list[float] = Field([], min_length=1)
    gap_uev: list[float] = Field([], min_length=1)
    frequency_mhz: list[float] = Field([], min_length=1)
    charging_mhz: list[float] = Field([], min_length=1)
    baseline_t1_us: list[float] = Field([], min_length=1)
    centre_x_mm: list[float] = Field([], min_length=1)
    centre_y_mm: list[float] = Field([], min_length=1)
    chip_mm: list[float] = Field([], min_length=1)
    trapping_per_us: list[float] = Field([], min_length=1)
    recombination_per_us: list[float] = Field([], min_length=1)
    gap_engineering: list[float] = Field([], min_length=1)
    unechoed_ns: list[float] = Field([], min_length=1)


def as_lists(values: dict[str, Any], path: Path) -> dict[str, Any]:
    """An axis may be one value, and hardware values may stand in the tables of a hardware file."""
    values = dict(values)
    for table in HARDWARE_TABLES:
        for name, value in (values.pop(table) if isinstance(values.get(table), dict) else {}).items():
            if values.setdefault(name, value) != value:
                raise InputError(f"{path} sets {name} twice, once in [{table}]")
    axes = {"decoders", "strikes", *DesignSettings.model_fields}
    values = {
        name: [value] if name in axes and not isinstance(value, list) else value for name, value in values.items()
    }
    if "basis" in values:
        values["basis"] = [each.upper() if isinstance(each, str) else each for each in values["basis"]]
    if "strikes" in values:
        values["strikes"] = [each for strike in values["strikes"] for each in _along_its_axes(strike, path)]
    return values


def _along_its_axes(strike: Any, path: Path) -> list[Any]:
    """A set of strikes for each combination of the settings that are lists."""
    if not isinstance(strike, dict):
        return [strike]

    def choices(name: str, value: Any) -> list:
        if value == []:
            raise InputError(f"{path}: strikes: {name} is an empty list")
        return value if isinstance(value, list) and (name != "xy_mm" or isinstance(value[0], list)) else [value]

    return [dict(zip(strike, x, strict=True)) for x in itertools.product(*itertools.starmap(choices, strike.items()))]


def codes_of(settings: DesignSettings, path: Path) -> list[Code]:
    """Every combination. Files count from the config's directory."""
    axes = {name: values for name in AXES if (values := getattr(settings, name))}
    axes["noise_model"] = [choose("noise model", name, NOISE_MODELS) for name in settings.noise_model]
    if not settings.noise and axes.pop("noise_model") and "noise_model" in settings.model_fields_set:
        warnings.warn(f"{path}: noise_model does not apply without noise", stacklevel=2)

    @functools.cache
    def content(axis: str, name: str) -> str:
        read: Any = read_positions if axis == "positions" else read_hardware
        return json.dumps(read(path.parent / system_name(name)), sort_keys=True)

    codes = []
    for entry in settings.codes:
        forms, takes_noise = _forms_of(entry, settings, path)
        if settings.noise and not takes_noise:
            warnings.warn(f"{path}: noise does not apply to {entry}, which has its own", stacklevel=2)
        own = {axis: values for axis, values in axes.items() if takes_noise or not axis.startswith("noise")}
        for form, values in itertools.product(forms, itertools.product(*own.values())):
            variant = tuple(zip(own, values, strict=True))
            files: dict = {axis: content(axis, name) for axis, name in variant if axis in ("positions", "hardware")}
            code = form._replace(variant=variant, **files)
            codes.append(code._replace(cycles=code.model().num_cycles) if code.text else code)
    if all(code.text for code in codes):
        for name in sorted(settings.model_fields_set & {"cycles", "basis"}):
            warnings.warn(f"{path}: {name} does not apply to a .stim file, which has its own", stacklevel=2)
    return codes


def _forms_of(entry: str | dict[str, Any], settings: DesignSettings, path: Path) -> tuple[list[Code], bool]:
    """For each length and basis. Also whether the axis `noise` applies."""
    checks, suffix = "", Path(entry).suffix.lower() if isinstance(entry, str) else ""
    if isinstance(entry, dict):
        files = MatrixFiles.parse(entry, f"{path}: codes")
        name, checks = files.name or Path(files.hx).name, _checks_in(path.parent, files.hx, files.hz)
    elif suffix == ".stim":
        circuit = read_circuit(path.parent / system_name(entry))
        return [Code(Path(entry).name, 0, "", str(circuit))], not is_noisy(circuit)
    elif suffix in MATRIX_SUFFIXES:
        name, checks = Path(entry).name, _checks_in(path.parent, entry)
    else:
        named_code(name := entry.lower(), max(settings.cycles))  # refuses a typo or a size before any work
    return [Code(name, *each, checks=checks) for each in itertools.product(settings.cycles, settings.basis)], True


def _checks_in(directory: Path, *names: str) -> str:
    matrices = read_check_matrices(*(directory / system_name(name) for name in names))
    try:
        hx, hz = checked_matrices(*matrices)
    except InputError as error:
        raise InputError(f"{' and '.join(names)}: {error}") from None
    return json.dumps([hx.shape[1], supports(hx), supports(hz)])
