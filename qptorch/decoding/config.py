"""A decoder's settings as a TOML file, or as a table within one."""

import warnings
from pathlib import Path
from typing import Any, Literal

from qptorch.base.errors import InputError
from qptorch.base.settings import Settings
from qptorch.decoding.compatibility import as_version_1
from qptorch.decoding.presets import DEFAULT_DECODER
from qptorch.decoding.recipe import make_recipe
from qptorch.files.configs import read_versioned_config
from qptorch.files.versions import SHIPPED_WEIGHTS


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
    if (checkpoint := options.get("sensor", {}).get("checkpoint")) and checkpoint not in SHIPPED_WEIGHTS:
        options["sensor"]["checkpoint"] = str(path.absolute().parent / checkpoint)
    return options


def read_decoder_config(
    path: Path, overrides: dict[str, Any] | None = None, default_decoder: str = DEFAULT_DECODER
) -> dict[str, Any]:
    values, version = read_versioned_config(path)
    options = decoder_options(values, path) | (overrides or {})
    return as_version_1(options, default_decoder) if version == 1 else options
