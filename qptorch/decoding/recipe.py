"""From a decoder's arguments to a preset with every setting stated, and from that to its sensor and solver."""

import importlib.resources
import warnings
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from qptorch.base.errors import InputError, choose, require_count
from qptorch.base.settings import Settings
from qptorch.circuits.model.fault_model import FaultModel, folded_of
from qptorch.decoding.compatibility import explicit_sensor, explicit_solver
from qptorch.decoding.presets import DEFAULT_DECODER, Preset, all_presets, registered_solvers
from qptorch.files.configs import read_config
from qptorch.plugins.checked_sensor import users_sensor
from qptorch.plugins.checked_solver import users_solver
from qptorch.plugins.plugin import Plugin, name_of
from qptorch.sensors.learned.checkpoint import ConfidenceMap
from qptorch.solvers.bp_osd import BpOsdSolver
from qptorch.solvers.interface import WindowSolver
from qptorch.solvers.min_weight import MinWeightSolver
from qptorch.solvers.settings import SOLVERS, MinWeightSettings, SolverSettings, TieredSettings, solver_name
from qptorch.solvers.tiered import TieredSolver

WindowChoice = int | Literal["all"] | None
SolverChoice = str | Mapping[str, Any] | WindowSolver | None
Family = Literal["surface", "bicycle"]
_BICYCLE_WEIGHT = 4  # a mechanism flips 2.9 detectors on average in a surface code, and 4.8 in a bicycle code
_SOLVER_CLASSES: dict[type, Any] = {
    SolverSettings: BpOsdSolver,
    TieredSettings: TieredSolver,
    MinWeightSettings: MinWeightSolver,
}


class Recipe(NamedTuple):
    """`solver` and `sensor` are each `Settings`, a `Plugin` or the user's own object."""

    name: str
    preset: Preset
    window: int | None
    stride: int | None
    solver: Any
    sensor: Any
    weights: Any = None  # that the sensor's `checkpoint` names
    confidence_map: ConfidenceMap | None = None

    def as_config(self) -> dict[str, Any]:
        solver, sensor = (x.model_dump() if isinstance(x, Settings | Plugin) else x for x in (self.solver, self.sensor))
        solver = {"base": self.solver.name, **solver} if isinstance(self.solver, Plugin) else solver
        windows = {"window": self.window, "stride": self.stride} if self.window else {"window": "all"}
        return {"decoder": self.name, **windows, "solver": solver, "sensor": sensor}


def default_decoder(model: FaultModel, warns: bool = False) -> str:
    """`static` where there is nothing to sense. Positions for only some qubits are a mistake, which sensing names."""
    schedule = folded_of(model).short.schedule
    if schedule and schedule.durations_us and len(schedule.unplaced) < len(schedule.qubits):
        return DEFAULT_DECODER
    if schedule and warns:
        lacks = "qubit positions; add QUBIT_COORDS, or give --positions" if schedule.durations_us else "layers of gates"
        warnings.warn(f"the circuit is decoded with `static`, as sensing needs {lacks}", stacklevel=3)
    return "static"


def code_family(model: FaultModel) -> Family:
    faults = folded_of(model).short
    detector_flips = (faults.effects.indices < faults.num_detectors).sum()
    return "bicycle" if detector_flips > _BICYCLE_WEIGHT * faults.num_mechanisms else "surface"


def make_recipe(
    family: Family,
    decoder: str = DEFAULT_DECODER,
    window: WindowChoice = None,
    stride: int | None = None,
    solver: SolverChoice = None,
    sensor: Any = None,
) -> Recipe:
    preset = all_presets()[decoder := choose("decoder", decoder, all_presets())]
    window = "all" if str(window).lower() == "all" else window
    cycles = preset.window if window is None else None if window == "all" else require_count("window", window)
    if stride is not None and require_count("stride", stride) > (cycles or stride):
        raise InputError(f"the stride ({stride}) is longer than the window ({cycles}), so cycles would be skipped")
    if cycles and stride is None:
        stride = min(preset.stride or cycles, max(cycles // 2, 1))
    if isinstance(sensor, Mapping | None):
        values = {**_tuned_settings(decoder, family), **explicit_sensor(preset, sensor or {})}
        sensor = preset.settings.parse(values, f"{decoder}'s sensor")
    else:
        preset = preset._replace(build=users_sensor, stays_folded=False, needs_field=False, needs_checkpoint=False)
    solver = solver_settings(explicit_solver(preset, solver), preset.solver)
    return Recipe(decoder, preset, cycles, cycles and stride, solver, sensor)


def _tuned_settings(decoder: str, family: Family) -> dict[str, Any]:
    directory = importlib.resources.files("qptorch.sensors") / "defaults"
    files = [file for name in (f"{decoder}-{family}", decoder) if (file := directory / f"{name}.toml").is_file()]
    return read_config(str(files[0]))["sensor"] if files else {}


def solver_settings(choice: SolverChoice, default: str) -> Any:
    """From a name, or changes to the solver that a table's `base` names. An object stays as it is."""
    if not isinstance(choice, str | Mapping | None):
        return choice
    changes, known = {"base": choice} if isinstance(choice, str) else dict(choice or {}), SOLVERS | registered_solvers
    base: Any = known[choose("solver", changes.pop("base", default), known)]
    return base.parse({**base.model_dump(), **changes}, "solver")


def make_solver(settings: Any, model: FaultModel | None) -> WindowSolver:
    built_in = _SOLVER_CLASSES.get(type(settings))
    return built_in(settings) if built_in else users_solver(settings, model)


def describe_solver(settings: Any) -> str:
    return solver_name(settings) if type(settings) in _SOLVER_CLASSES else name_of(settings)
