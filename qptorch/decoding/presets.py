"""The table of named decoders. Each is a way to build a sensor, with a solver, a window and a stride."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch

from qptorch.base.errors import InputError, choose
from qptorch.base.settings import Settings
from qptorch.circuits.model.fault_model import faults_of
from qptorch.circuits.windowing.timeline import Timeline
from qptorch.decoding.plugins import Plugin
from qptorch.physics.coherence import QUIET_DENSITY
from qptorch.physics.field import Field
from qptorch.sensors.adaptive.choice import adaptive_sensor
from qptorch.sensors.alarms.alarmed_sensor import AdaptiveSettings
from qptorch.sensors.checked import CheckedSensor
from qptorch.sensors.fixed import FixedSensor
from qptorch.sensors.interface import Sensor
from qptorch.sensors.module import ModuleSensor
from qptorch.sensors.paper.ekf import EkfSensor, EkfSettings
from qptorch.sensors.paper.em import EmSensor, EmSettings
from qptorch.solvers.settings import SOLVERS


class NoSettings(Settings):
    pass


class Order(NamedTuple):
    """What a sensor is built for."""

    timeline: Timeline
    settings: Any
    window: int
    stride: int
    takes_parity: bool  # the solver does
    field: Field | None


class Preset(NamedTuple):
    build: Callable[[Order], Sensor]
    settings: Any  # their class, or a `Plugin`
    solver: str
    window: int | None = None  # None is the whole run
    stride: int | None = None
    stays_folded: bool = True  # its sensor treats all cycles alike
    needs_field: bool = False


def _static(order: Order) -> Sensor:
    return FixedSensor(order.timeline.windows.model.priors(parity=True))


def _uniform(order: Order) -> Sensor:
    faults = faults_of(order.timeline.windows.model)
    return FixedSensor(faults.prior_map(torch.full_like(faults.log_density(None), math.log(QUIET_DENSITY)).view(-1, 1)))


def _genie(order: Order) -> Sensor:
    if order.field is None:
        raise InputError("`genie` decodes with the true field; give one with --field")
    return FixedSensor(order.timeline.model.priors(order.field, parity=order.takes_parity))


def _em(order: Order) -> Sensor:
    return EmSensor(order.timeline.windows, order.settings)


def _ekf(order: Order) -> Sensor:
    return EkfSensor(order.timeline.windows, order.settings)


def _adaptive(order: Order) -> Sensor:
    return adaptive_sensor(*order[:4])


def users_sensor(order: Order) -> Sensor:
    """The settings are a `Plugin`, or the sensor itself."""
    model, name = order.timeline.model, name_of(order.settings)
    sensor = order.settings.built(model) if isinstance(order.settings, Plugin) else order.settings
    if isinstance(sensor, type) or not (isinstance(sensor, Sensor) or callable(sensor)):
        raise InputError(
            f"sensor must be a table of settings, a qptorch.Sensor, a module or a function, not {sensor!r}"
        )
    if not isinstance(sensor, Sensor) and order.window < model.num_cycles:
        raise InputError(f"the sensor {name} reads whole runs; for windows, derive it from qptorch.Sensor")
    sensor = sensor if isinstance(sensor, Sensor) else ModuleSensor(sensor)
    return CheckedSensor(sensor, name, model, order.window, order.takes_parity)


def name_of(part: Any) -> str:
    return f"`{part.name if isinstance(part, Plugin) else getattr(part, '__name__', type(part).__name__)}`"


PRESETS = {
    "uniform": Preset(_uniform, NoSettings, "paper", 2, 1),
    "genie": Preset(_genie, NoSettings, "paper", stays_folded=False, needs_field=True),
    "em": Preset(_em, EmSettings, "paper"),
    "em-window": Preset(_em, EmSettings, "paper", 20, 10),
    "ekf": Preset(_ekf, EkfSettings, "paper", 2, 1),
    "static": Preset(_static, NoSettings, "tiered"),
    "adaptive": Preset(_adaptive, AdaptiveSettings, "tiered"),
    "adaptive-stream": Preset(_adaptive, AdaptiveSettings, "tiered", 20, 5),
}
DEFAULT_DECODER = "adaptive"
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
