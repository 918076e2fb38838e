"""Sense quasiparticle bursts from syndromes, and decode through them.

The names here and in `qptorch.nn` are the public API. Every other module is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from qptorch.base.version import VERSION

__version__ = VERSION
__all__ = [
    "Decoder",
    "FaultModel",
    "Field",
    "InputError",
    "Result",
    "Sensor",
    "Solver",
    "WindowSolver",
    "bicycle_code",
    "calibrate",
    "css_code",
    "failure_rate",
    "muon_strike",
    "plot_stats",
    "register_sensor",
    "register_solver",
    "sample",
    "sinter_decoders",
    "sinter_samplers",
    "surface_code",
    "train",
]

# Loaded on first use, so that `qptorch --help` does not wait for torch.
_HOMES = {
    "Decoder": "decoding.decoder",
    "FaultModel": "circuits.model.fault_model",
    "Field": "physics.field",
    "InputError": "base.errors",
    "Result": "decoding.result",
    "Sensor": "sensors.interface",
    "Solver": "decoding.solver",
    "WindowSolver": "solvers.interface",
    "bicycle_code": "circuits.codes.bicycle",
    "calibrate": "recordings.calibration",
    "css_code": "circuits.codes.css",
    "failure_rate": "rare.rate",
    "muon_strike": "physics.muon",
    "plot_stats": "plots.statistics",
    "register_sensor": "decoding.presets",
    "register_solver": "decoding.presets",
    "sample": "circuits.shots.sampling",
    "sinter_decoders": "studies.sinter_plugin",
    "sinter_samplers": "studies.sinter_plugin",
    "surface_code": "circuits.codes.surface",
    "train": "training.train",
}

if TYPE_CHECKING:
    from qptorch.base.errors import InputError
    from qptorch.circuits.codes.bicycle import bicycle_code
    from qptorch.circuits.codes.css import css_code
    from qptorch.circuits.codes.surface import surface_code
    from qptorch.circuits.model.fault_model import FaultModel
    from qptorch.circuits.shots.sampling import sample
    from qptorch.decoding.decoder import Decoder
    from qptorch.decoding.presets import register_sensor, register_solver
    from qptorch.decoding.result import Result
    from qptorch.decoding.solver import Solver
    from qptorch.physics.field import Field
    from qptorch.physics.muon import muon_strike
    from qptorch.plots.statistics import plot_stats
    from qptorch.rare.rate import failure_rate
    from qptorch.recordings.calibration import calibrate
    from qptorch.sensors.interface import Sensor
    from qptorch.solvers.interface import WindowSolver
    from qptorch.studies.sinter_plugin import sinter_decoders, sinter_samplers
    from qptorch.training.train import train


def __getattr__(name: str) -> Any:
    if name == "nn":
        return importlib.import_module("qptorch.nn")
    if name not in _HOMES:
        raise AttributeError(f"module 'qptorch' has no attribute {name!r}")
    return getattr(importlib.import_module(f"qptorch.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "nn"]
