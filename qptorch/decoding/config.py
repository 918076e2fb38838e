"""A decoder's settings as a TOML file, or as a table within one."""

import warnings
from pathlib import Path
from typing import Any, Literal

from qptorch.base.errors import InputError, choose
from qptorch.base.settings import Settings
from qptorch.decoding.presets import DEFAULT_DECODER, PRESETS, make_recipe
from qptorch.files.configs import read_versioned_config
from qptorch.sensors.adaptive.sensor import VERSION_1_WEIGHTS
from qptorch.solvers.settings import could_mean_strong


class DecoderConfig(Settings):
    decoder: str = DEFAULT_DECODER
    window: int | Literal["all"] | None = None
    stride: int | None = None
    solver: str | dict[str, Any] | None = None
    sensor: dict[str, Any] | None = None


def decoder_options(values: dict[str, Any], path: Path) -> dict[str, Any]:
    """The Decoder's arguments, checked. A checkpoint's path counts from the file that names it."""
    options = DecoderConfig.parse(values, str(path)).model_dump(exclude_unset=True)
    try:
        with warnings.catch_warnings(action="ignore"):  # the file's version may yet explain them
            make_recipe("surface", **options)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if (checkpoint := options.get("sensor", {}).get("checkpoint")) and checkpoint != VERSION_1_WEIGHTS:
        options["sensor"]["checkpoint"] = str(path.absolute().parent / checkpoint)
    return options


def as_version_1(options: dict[str, Any], default_decoder: str = DEFAULT_DECODER) -> dict[str, Any]:
    """States what these options left to the defaults in version 1: the strong solver, and the earlier sensor."""
    name = choose("decoder", options.get("decoder") or default_decoder, PRESETS)
    options = {**options, "solver": (solver := options.get("solver") or {})}
    if PRESETS[name].solver == "tiered" and isinstance(solver, dict) and could_mean_strong(solver):
        options["solver"] = {"base": "strong", **solver}
    if name.startswith("adaptive"):
        sensor = options.get("sensor") or {}
        options["sensor"] = {**sensor, "checkpoint": sensor.get("checkpoint") or VERSION_1_WEIGHTS}
    return options


def as_version_2(options: dict[str, Any]) -> dict[str, Any]:
    """What they meant in a sweep or study of version 2, whose sensor had no check."""
    is_adaptive = choose("decoder", options.get("decoder") or DEFAULT_DECODER, PRESETS).startswith("adaptive")
    return {**options, "sensor": {"check": False, **(options.get("sensor") or {})}} if is_adaptive else options


def read_decoder_config(
    path: Path, overrides: dict[str, Any] | None = None, default_decoder: str = DEFAULT_DECODER
) -> dict[str, Any]:
    values, version = read_versioned_config(path)
    options = decoder_options(values, path) | (overrides or {})
    return as_version_1(options, default_decoder) if version == 1 else options
