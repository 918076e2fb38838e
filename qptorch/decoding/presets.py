"""The table of named decoders. Each is a way to build a sensor, with a solver, a window and a stride."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from qptorch.base.errors import choose
from qptorch.base.settings import Settings
from qptorch.plugins.checked_sensor import users_sensor
from qptorch.plugins.plugin import Plugin
from qptorch.sensors.alarms.alarmed_sensor import AdaptiveSettings
from qptorch.sensors.choice import adaptive_sensor, learned_sensor
from qptorch.sensors.fixed import FixedSensor
from qptorch.sensors.interface import Sensor, SensorTask
from qptorch.sensors.learned.predictor import LEAD_CYCLES
from qptorch.sensors.learned.sensor import LearnedSettings
from qptorch.sensors.paper.ekf import EkfSensor, EkfSettings
from qptorch.sensors.paper.em import EmSensor, EmSettings
from qptorch.solvers.settings import SOLVERS


class Preset(NamedTuple):
    build: Callable[[SensorTask], Sensor]
    settings: Any  # their class, or a `Plugin`
    solver: str
    window: int | None = None  # None is the whole run
    stride: int | None = None
    stays_folded: bool = True  # its sensor treats all cycles alike
    needs_field: bool = False
    needs_checkpoint: bool = False
    lead_cycles: int = 0  # before a window, that its sensor reads whatever its settings


PRESETS = {
    "uniform": Preset(FixedSensor.uniform, Settings, "paper", 2, 1),
    "genie": Preset(FixedSensor.genie, Settings, "paper", stays_folded=False, needs_field=True),
    "em": Preset(EmSensor, EmSettings, "paper"),
    "em-window": Preset(EmSensor, EmSettings, "paper", 20, 10),
    "ekf": Preset(EkfSensor, EkfSettings, "paper", 2, 1),
    "static": Preset(FixedSensor.background, Settings, "tiered"),
    "adaptive": Preset(adaptive_sensor, AdaptiveSettings, "tiered"),
    "adaptive-stream": Preset(adaptive_sensor, AdaptiveSettings, "tiered", 20, 5),
    "learned": Preset(learned_sensor, LearnedSettings, "tiered", needs_checkpoint=True, lead_cycles=LEAD_CYCLES),
}
DEFAULT_DECODER = "adaptive"
READY_PRESETS = [name for name, preset in PRESETS.items() if not preset.needs_checkpoint]
_registered_sensors: dict[str, Preset] = {}
registered_solvers: dict[str, Plugin] = {}


def register_sensor(name: str, build: Callable[..., Any]) -> None:
    """Makes `name` a decoder, with the tiered solver and one window, wherever a preset's name will do.

    `build(model, **settings)` gets the `FaultModel` and the `sensor` table, and returns what `sensor=` takes: a torch
    module, a function or a `Sensor`. Commands import a module that registers it if they get `--plugin MODULE`.

    >>> import qptorch
    >>> register_sensor("scaled", lambda model, gain=2: lambda shots: gain * model.priors().expand(len(shots), -1))
    >>> qptorch.Decoder(qptorch.surface_code(3, cycles=2), "scaled").config["sensor"]
    {'gain': 2}
    """
    plugin = Plugin.checked(name, build, PRESETS)
    _registered_sensors[plugin.name] = Preset(users_sensor, plugin, "tiered", stays_folded=False)


def register_solver(name: str, build: Callable[..., Any]) -> None:
    """Makes `name` a solver, wherever a solver's name will do. As a decoder's name, it has the priors of `static`.

    `build(model, **settings)` gets the `FaultModel` and the `solver` table's other keys than `base`, and returns a
    `WindowSolver`.

    >>> import qptorch
    >>> register_solver("unfinished", lambda model, effort=1: qptorch.WindowSolver())
    >>> qptorch.Decoder(qptorch.surface_code(3, cycles=2), "unfinished", solver={"effort": 3}).config["solver"]
    {'base': 'unfinished', 'effort': 3}
    """
    plugin = Plugin.checked(name, build, [*PRESETS, *SOLVERS])
    registered_solvers[plugin.name] = plugin


def all_presets() -> Mapping[str, Preset]:
    with_solvers = {name: PRESETS["static"]._replace(solver=name) for name in registered_solvers}
    return PRESETS | with_solvers | _registered_sensors


def preset_named(name: str | None) -> Preset:
    return all_presets()[choose("decoder", name or DEFAULT_DECODER, all_presets())]
