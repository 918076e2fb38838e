"""Turns what earlier releases left unsaid into explicit settings. No other module knows of old spellings."""

import warnings
from collections.abc import Mapping
from typing import Any

from qptorch.decoding.presets import DEFAULT_DECODER, Preset, preset_named
from qptorch.files.versions import SHARED_WEIGHTS, VERSION_1_WEIGHTS, VERSION_2_WEIGHTS
from qptorch.sensors.alarms.alarmed_sensor import AdaptiveSettings
from qptorch.solvers.settings import SolverSettings, TieredSettings

_TIERED_ONLY = TieredSettings.model_fields.keys() - SolverSettings.model_fields.keys()


def _means_strong(preset: Preset, solver: Any) -> bool:
    """Tables were written for `strong` before `tiered` replaced it as a default. They keep that meaning."""
    is_old = preset.solver == "tiered" and not preset.needs_checkpoint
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
    is_shipped = (sensor.get("checkpoint") or SHARED_WEIGHTS) in (SHARED_WEIGHTS, VERSION_2_WEIGHTS)
    return {"check": is_shipped, **sensor} if preset.settings is AdaptiveSettings else sensor


def as_version_1(options: dict[str, Any], default_decoder: str = DEFAULT_DECODER) -> dict[str, Any]:
    """States what these options left to the defaults in version 1: the strong solver, and the earlier sensor."""
    preset, options = preset_named(options.get("decoder") or default_decoder), dict(options)
    if _means_strong(preset, solver := options.get("solver") or {}):
        options["solver"] = {"base": "strong", **solver}
    if preset.settings is AdaptiveSettings and isinstance(sensor := options.get("sensor") or {}, Mapping):
        options["sensor"] = {**sensor, "checkpoint": sensor.get("checkpoint") or VERSION_1_WEIGHTS}
    return options


def as_version_3(options: dict[str, Any]) -> dict[str, Any]:
    """What they meant in a sweep or study of version 3, whose default weights were a `BurstNetwork`."""
    if preset_named(options.get("decoder")).settings is not AdaptiveSettings:
        return options
    sensor = options.get("sensor") or {}
    return {**options, "sensor": {**sensor, "checkpoint": sensor.get("checkpoint") or VERSION_2_WEIGHTS}}


def as_version_2(options: dict[str, Any]) -> dict[str, Any]:
    """The same, with a sensor that had no check."""
    is_adaptive, options = preset_named(options.get("decoder")).settings is AdaptiveSettings, as_version_3(options)
    return {**options, "sensor": {"check": False, **options["sensor"]}} if is_adaptive else options
