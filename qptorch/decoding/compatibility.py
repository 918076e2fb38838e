"""Turns what earlier releases left unsaid into explicit settings. No other module knows of old spellings."""

import warnings
from collections.abc import Mapping
from typing import Any

from qptorch.decoding.presets import DEFAULT_DECODER, Preset, preset_named
from qptorch.sensors.adaptive.choice import VERSION_1_WEIGHTS
from qptorch.sensors.alarms.alarmed_sensor import AdaptiveSettings
from qptorch.sensors.learned.sensor import LearnedSettings
from qptorch.solvers.settings import SolverSettings, TieredSettings

_TIERED_ONLY = TieredSettings.model_fields.keys() - SolverSettings.model_fields.keys()


def _means_strong(preset: Preset, solver: Any) -> bool:
    """Tables were written for `strong` before `tiered` replaced it as a default. They keep that meaning."""
    is_old = preset.solver == "tiered" and preset.settings is not LearnedSettings
    return is_old and isinstance(solver, Mapping) and not solver.keys() & _TIERED_ONLY


def explicit_solver(preset: Preset, solver: Any) -> Any:
    if not _means_strong(preset, solver):
        return solver
    if solver.keys() <= TieredSettings.model_fields.keys():  # it could have meant either
        message = f"the solver's table {dict(solver)} has no base, so it changes `strong`, and not the default `tiered`"
        warnings.warn(f'{message}; add base = "tiered" or base = "strong"', stacklevel=3)
    return {"base": "strong", **solver}


def explicit_sensor(preset: Preset, sensor: Mapping[str, Any]) -> Mapping[str, Any]:
    """A user's weights were trained with their own later rounds, and keep them unless `check` is set."""
    return {"check": not sensor.get("checkpoint"), **sensor} if preset.settings is AdaptiveSettings else sensor


def as_version_1(options: dict[str, Any], default_decoder: str = DEFAULT_DECODER) -> dict[str, Any]:
    """States what these options left to the defaults in version 1: the strong solver, and the earlier sensor."""
    preset, options = preset_named(options.get("decoder") or default_decoder), dict(options)
    if _means_strong(preset, solver := options.get("solver") or {}):
        options["solver"] = {"base": "strong", **solver}
    if preset.settings is AdaptiveSettings and isinstance(sensor := options.get("sensor") or {}, Mapping):
        options["sensor"] = {**sensor, "checkpoint": sensor.get("checkpoint") or VERSION_1_WEIGHTS}
    return options


def as_version_2(options: dict[str, Any]) -> dict[str, Any]:
    """What they meant in a sweep or study of version 2, whose sensor had no check."""
    is_adaptive = preset_named(options.get("decoder")).settings is AdaptiveSettings
    return {**options, "sensor": {"check": False, **(options.get("sensor") or {})}} if is_adaptive else options
