"""Every named decoder is a sensor, a solver, a window and a stride."""

import importlib.resources
import warnings
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from qptorch.base.errors import InputError, choose, require_count
from qptorch.base.settings import Settings
from qptorch.circuits.model.fault_model import FaultModel, folded_of
from qptorch.circuits.windowing.timeline import Timeline
from qptorch.files.configs import read_config
from qptorch.physics.field import Field
from qptorch.sensors.adaptive.sensor import AdaptiveSensor, AdaptiveSettings
from qptorch.sensors.fixed import FixedSensor
from qptorch.sensors.interface import Sensor
from qptorch.sensors.paper.ekf import EkfSensor, EkfSettings
from qptorch.sensors.paper.em import EmSensor, EmSettings
from qptorch.solvers.settings import AnySolver, SolverChoice, solver_settings

WindowChoice = int | Literal["all"] | None


class NoSettings(Settings):
    pass


class Preset(NamedTuple):
    sensor: type[Settings]
    solver: str
    window: int | None = None  # None is the whole run
    stride: int | None = None


PRESETS = {
    "uniform": Preset(NoSettings, "paper", 2, 1),
    "genie": Preset(NoSettings, "paper"),
    "em": Preset(EmSettings, "paper"),
    "em-window": Preset(EmSettings, "paper", 20, 10),
    "ekf": Preset(EkfSettings, "paper", 2, 1),
    "static": Preset(NoSettings, "tiered"),
    "adaptive": Preset(AdaptiveSettings, "tiered"),
    "adaptive-stream": Preset(AdaptiveSettings, "tiered", 20, 5),
}
DEFAULT_DECODER = "adaptive"
Family = Literal["surface", "bicycle"]
_BICYCLE_WEIGHT = 4  # a mechanism flips 2.9 detectors on average in a surface code, and 4.8 in a bicycle code


class Recipe(NamedTuple):
    """A preset with the caller's changes, checked, and with every default filled in."""

    name: str
    window: int | None
    stride: int | None
    solver: AnySolver
    sensor: Settings

    def as_config(self) -> dict[str, Any]:
        windows = {"window": self.window, "stride": self.stride} if self.window else {"window": "all"}
        return {"decoder": self.name, **windows, "solver": self.solver.model_dump(), "sensor": self.sensor.model_dump()}


def default_decoder(model: FaultModel) -> str:
    """`static` where there is nothing to sense. Positions for only some qubits are a mistake, which sensing names."""
    schedule = folded_of(model).short.schedule
    can_sense = schedule and schedule.durations_us and len(schedule.unplaced) < len(schedule.qubits)
    return DEFAULT_DECODER if can_sense else "static"


def announced_default_decoder(model: FaultModel) -> str:
    """With a warning if a circuit gets no sensing."""
    name, schedule = default_decoder(model), folded_of(model).short.schedule
    if schedule and name != DEFAULT_DECODER:
        lacks = "qubit positions; add QUBIT_COORDS, or give --positions" if schedule.durations_us else "layers of gates"
        warnings.warn(f"the circuit is decoded with `static`, as sensing needs {lacks}", stacklevel=3)
    return name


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
    sensor: Mapping[str, Any] | None = None,
) -> Recipe:
    decoder = choose("decoder", decoder, PRESETS)
    if not isinstance(sensor, Mapping | None):
        raise InputError(f"sensor must be a table of settings, not {sensor!r}")
    preset = PRESETS[decoder]
    window = "all" if str(window).lower() == "all" else window
    cycles = preset.window if window is None else None if window == "all" else require_count("window", window)
    if stride is not None and require_count("stride", stride) > (cycles or stride):
        raise InputError(f"the stride ({stride}) is longer than the window ({cycles}), so cycles would be skipped")
    if cycles and stride is None:
        stride = min(preset.stride or cycles, max(cycles // 2, 1))
    settings = preset.sensor.parse({**_sensor_defaults(decoder, family), **(sensor or {})}, f"{decoder}'s sensor")
    return Recipe(decoder, cycles, cycles and stride, solver_settings(solver, preset.solver), settings)


def _sensor_defaults(decoder: str, family: Family) -> dict[str, Any]:
    directory = importlib.resources.files("qptorch.sensors") / "defaults"
    files = [file for name in (f"{decoder}-{family}", decoder) if (file := directory / f"{name}.toml").is_file()]
    return read_config(str(files[0]))["sensor"] if files else {}


def timeline_for(recipe: Recipe, model: FaultModel) -> Timeline:
    """The genie's priors differ from cycle to cycle, so its run is unrolled."""
    if recipe.window is None or recipe.name == "genie":
        return Timeline(model, model.num_cycles)
    return Timeline(model, max(recipe.window, getattr(recipe.sensor, "history", 0)) + 1)


def genie_takes_parity(recipe: Recipe) -> bool:
    """The paper's solver gets the paper's sums of probabilities."""
    return recipe.solver.post == "greedy"


def make_sensor(recipe: Recipe, timeline: Timeline, field: Field | None) -> Sensor:
    windows, settings, cycles = timeline.windows, recipe.sensor, timeline.cycles
    model = windows.model
    if recipe.name == "genie" and field is None:
        raise InputError("`genie` decodes with the true field; give one with --field")
    if recipe.name == "genie":
        return FixedSensor(model.priors(field, parity=genie_takes_parity(recipe)))
    if isinstance(settings, EmSettings):
        return EmSensor(windows, settings)
    if isinstance(settings, EkfSettings):
        return EkfSensor(windows, settings)
    if isinstance(settings, AdaptiveSettings):
        looks = -(-cycles // (recipe.stride or cycles))
        return AdaptiveSensor(windows, settings, recipe.window or cycles, recipe.stride or cycles, looks)
    return FixedSensor.uniform(model) if recipe.name == "uniform" else FixedSensor.background(model)
