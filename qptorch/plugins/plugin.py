"""Sensors and solvers that users have given names."""

import inspect
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, Self

import torch

from qptorch.base.errors import InputError, choose
from qptorch.circuits.model.fault_model import FaultModel


class Plugin(NamedTuple):
    """It stands where a built-in sensor or solver has its `Settings`."""

    name: str
    build: Callable
    settings: Mapping[str, Any] = {}

    @classmethod
    def checked(cls, name: str, build: Callable, taken: Collection[str]) -> Self:
        if not isinstance(name, str) or not re.fullmatch(r"[^\W_][\w.+-]*", name):
            raise InputError(f"a plug-in's name must be letters, digits, dots, hyphens and underscores, not {name!r}")
        if name.lower() in taken:
            raise InputError(f"`{name}` is built in; register yours under another name")
        if not callable(build) or isinstance(build, torch.nn.Module):
            raise InputError(f"`{name}` needs a function that builds it from the model, such as lambda model: yours")
        return cls(name.lower(), build)

    def parse(self, values: Mapping[str, Any], source: str) -> Self:
        """Names may have any letter case, as in a config. Plain defaults are filled in, so that rows state them."""
        parameters = list(inspect.signature(self.build).parameters.values())[1:]
        named = {x.name: x.default for x in parameters if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)}
        takes_any = any(each.kind == each.VAR_KEYWORD for each in parameters)
        given = {choose(f"setting of {source}", key, [key] * takes_any + [*named]): x for key, x in values.items()}
        defaults = {name: value for name, value in named.items() if isinstance(value, int | float | str)}
        return self._replace(settings=defaults | given)

    def names_a_setting(self, name: str) -> bool:
        return name in list(inspect.signature(self.build).parameters)[1:]

    def model_dump(self) -> dict[str, Any]:
        return dict(self.settings)

    def built(self, model: FaultModel) -> Any:
        """Torch's generator is seeded meanwhile, so that weights which are left random are the same on every worker."""
        try:
            inspect.signature(self.build).bind(model, **self.settings)
        except TypeError as error:
            raise InputError(f"`{self.name}` cannot be built from the model and its settings: {error}") from None
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(0)
            return self.build(model, **self.settings)


def name_of(part: Any) -> str:
    """For messages about a `Plugin`, or a user's own object."""
    return f"`{part.name if isinstance(part, Plugin) else getattr(part, '__name__', type(part).__name__)}`"


def instance_hint(given: Any) -> str:
    return f"; give an instance, as {given.__name__}(...) makes" if isinstance(given, type) else ""
