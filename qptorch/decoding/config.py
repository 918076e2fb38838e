"""A decoder's settings as a TOML file, or as a table within one."""

from pathlib import Path
from typing import Any, Literal

from qptorch.base.errors import InputError
from qptorch.base.settings import Settings
from qptorch.decoding.presets import DEFAULT_DECODER, make_recipe
from qptorch.files.configs import read_config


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
        make_recipe("surface", **options)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if checkpoint := options.get("sensor", {}).get("checkpoint"):
        options["sensor"]["checkpoint"] = str(path.absolute().parent / checkpoint)
    return options


def read_decoder_config(path: Path) -> dict[str, Any]:
    return decoder_options(read_config(path), path)
