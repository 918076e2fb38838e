"""The base of every group of settings: frozen, and strict about names and values."""

import types
import typing
from typing import Any, ClassVar, Literal, Self

import pydantic

from qptorch.base.errors import InputError, choose, doubt_unit, unknown_choice


class Settings(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _refuse_typos(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        values = dict(values)
        for key, value in values.items():
            if key not in cls.model_fields:
                raise unknown_choice("setting", key, cls.model_fields)
            annotation = cls.model_fields[key].annotation
            if annotation not in (bool, list[Any]) and _holds_bool(value):
                raise InputError(f"{key} cannot be true or false, as in {value!r}")
            choices = _named_choices(annotation)
            if isinstance(value, str) and choices:
                values[key] = choose(key, value, choices)
        return values

    usual_ranges: ClassVar[dict[str, tuple[float, float]]] = {}  # outside them, a value is surely in another unit

    @pydantic.model_validator(mode="after")
    def _doubt_units(self) -> Self:
        for name, bounds in self.usual_ranges.items():
            doubt_unit(name, getattr(self, name), *bounds)
        return self

    @classmethod
    def parse(cls, values: Any, source: str = "") -> Self:
        """Validates a mapping, and reports its first fault in one line."""
        try:
            return cls.model_validate(values)
        except pydantic.ValidationError as error:
            fault = error.errors()[0]
            place = ".".join(str(part) for part in fault["loc"] if "[" not in str(part) and "-" not in str(part))
            message = fault["msg"].removeprefix("Value error, ")
            if fault["type"] == "missing":
                message = "is required"
            elif fault["type"] != "value_error":
                message += f", not {fault['input']!r}"
            raise InputError(": ".join(filter(None, [source, place, message]))) from None


def _holds_bool(value: Any) -> bool:
    """pydantic would read it as 1 or 0. A nested table answers for itself."""
    return isinstance(value, bool) or (isinstance(value, list | tuple) and any(map(_holds_bool, value)))


def _named_choices(annotation: Any) -> list[str]:
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType):
        return [choice for argument in arguments for choice in _named_choices(argument)]
    return [choice for choice in arguments if isinstance(choice, str)] if origin is Literal else []
