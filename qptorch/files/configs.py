"""TOML configuration files."""

import tomllib
from collections.abc import Mapping
from typing import Any

import tomli_w

from qptorch.base.errors import InputError
from qptorch.files.atomic import PathLike, write_text
from qptorch.files.text import read_text
from qptorch.files.versions import FORMAT_VERSIONS, check_version


def read_config(path: PathLike) -> dict[str, Any]:
    """The file's tables, with keys in lower case and the version checked and removed."""
    text = read_text(path).lstrip(" ")
    try:
        values = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        values = _without_title(text)
        if not values:
            raise InputError(f"{path} is not valid TOML: {error}") from None
    values = _lower_keys(values, path)
    check_version("config", values.pop("format_version", None), path)
    return values


def _without_title(text: str) -> dict[str, Any]:
    """A first line of plain prose is a title. One that starts like a setting may be a typo, and is not skipped."""
    title, _, rest = text.lstrip().partition("\n")
    words = title.split()
    if set(title) & set("=[]\"'_") or len(words) < 2 or (len(words) == 2 and title == title.lower()):
        return {}
    try:
        return tomllib.loads(rest)
    except tomllib.TOMLDecodeError:
        return {}


def _lower_keys(value: Any, path: PathLike) -> Any:
    if isinstance(value, list):
        return [_lower_keys(item, path) for item in value]
    if not isinstance(value, dict):
        return value
    lowered = {}
    for key, item in value.items():
        if key.lower() in lowered:
            raise InputError(f"{path} sets {key.lower()!r} twice, in different letter case")
        lowered[key.lower()] = _lower_keys(item, path)
    return lowered


def write_config(path: PathLike, values: Mapping[str, Any], comment: str = "") -> None:
    header = "".join(f"# {line}\n" for line in comment.splitlines())
    write_text(path, header + tomli_w.dumps({"format_version": FORMAT_VERSIONS["config"], **values}))
