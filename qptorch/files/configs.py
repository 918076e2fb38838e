"""TOML configuration files."""

import tomllib
from collections.abc import Mapping
from typing import Any

import tomli_w

from qptorch.base.errors import InputError
from qptorch.files.atomic import PathLike, write_text
from qptorch.files.text import read_text
from qptorch.files.titles import first_content, is_prose, note_title
from qptorch.files.versions import FORMAT_VERSIONS, check_version

_KEYS = (
    "format_version", "decoder", "window", "stride", "solver", "sensor", "gate_times", "transmon", "code", "cycles",
    "basis", "strikes", "max_shots", "max_errors", "chunk_shots", "shots_per_strike", "seed", "noise", "noise_model",
    "pitch_mm", "objective", "space", "trials", "random_trials", "prune",
)  # fmt: skip


def read_config(path: PathLike) -> dict[str, Any]:
    """The file's tables, with keys in lower case and the version checked and removed."""
    return read_versioned_config(path)[0]


def read_versioned_config(path: PathLike) -> tuple[dict[str, Any], int | None]:
    text = read_text(path).lstrip(" ")
    try:
        values = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        number, title, rest = first_content(text)
        if not _is_title(title):
            raise InputError(f"{path} is not valid TOML: {error}; write each setting as name = value") from None
        try:
            values = tomllib.loads(rest)
        except tomllib.TOMLDecodeError as later:
            raise InputError(f"{path} is not valid TOML: {later}") from None
        if not values:
            raise InputError(f"{path} is not valid TOML: {error}") from None
        note_title(path, number, title)
    values = _lower_keys(values, path)
    version = values.pop("format_version", None)
    check_version("config", version, path)
    return values, version


def _is_title(line: str) -> bool:
    """A line that starts like a setting may be a typo, and is not skipped, unless a sentence follows."""
    words = line.split()
    if set(line) & set("=[]") or "_" in line.partition(" ")[0] or len(words) < 2:
        return False
    is_sentence = len(words) > 3 and all(map(str.isalpha, words[:2])) and not set(line) & set(",\"'")
    return is_prose(line, () if is_sentence else _KEYS) and (len(words) > 2 or line != line.lower())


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
