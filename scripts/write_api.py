"""Prints docs/api.md from the docstrings of the public names."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import qptorch
import qptorch.nn

HEAD = """# API reference

These names and members are the public API; all else is internal. `python scripts/write_api.py > docs/api.md` writes
this page from their docstrings, and the tests run every example."""
PUBLIC_MEMBERS = {qptorch.Sensor: ("start", "priors"), qptorch.WindowSolver: ("compile",)}


def signature(name: str, function: Any) -> str:
    """Without annotations, whose text depends on the version of Python. The docstrings give the types."""
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    bare = inspect.Signature([each.replace(annotation=inspect.Parameter.empty) for each in parameters])
    return f"{name}{bare}"


def prose(value: Any) -> str:
    text = inspect.cleandoc(value.__doc__ or "")
    return re.sub(r"(?ms)^>>> .*?(?=\n\n|\Z)", lambda example: f"```pycon\n{example[0]}\n```", text)


def entry(name: str, value: Any) -> Iterator[str]:
    yield f"## `{name}`"
    is_built = inspect.isclass(value) and (issubclass(value, Exception) or hasattr(value, "from_detector_error_model"))
    if not is_built or value is qptorch.Decoder:
        yield f"```text\n{signature(name, value)}\n```"
    yield prose(value)
    for member, attribute in vars(value).items() if inspect.isclass(value) else ():
        is_property = isinstance(attribute, property | cached_property)
        is_method = inspect.isfunction(attribute) or isinstance(attribute, classmethod)
        is_public = member in PUBLIC_MEMBERS[value] if value in PUBLIC_MEMBERS else not member.startswith("_")
        if is_public and (is_property or is_method) and attribute.__doc__:
            yield f"### `{member if is_property else signature(member, getattr(value, member))}`"
            yield prose(attribute)


def page() -> str:
    modules = {"qptorch": qptorch, "qptorch.nn": qptorch.nn}
    names = (
        (f"{prefix}.{name}", getattr(module, name)) for prefix, module in modules.items() for name in module.__all__
    )
    return "\n\n".join([HEAD, *(part for name, value in names for part in entry(name, value))]) + "\n"


if __name__ == "__main__":
    print(page(), end="")
