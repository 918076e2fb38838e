"""The settings of BP and of what follows it, and the named solvers."""

import warnings
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self

import pydantic
from pydantic import Field

from qptorch.base.errors import InputError, choose
from qptorch.base.settings import Settings
from qptorch.solvers.kernels.interface import BpOptions, Summary

MAX_EXHAUSTIVE_ORDER = 20


class SolverSettings(Settings):
    """The defaults are the paper's solver."""

    iterations: int = Field(20, ge=1, le=1_000_000)
    schedule: Literal["flooding", "layered"] = "flooding"
    rule: Literal["sum-product", "min-sum"] = "sum-product"
    min_sum_scale: float = Field(0.7, gt=0, le=1)
    posterior: Summary = "last"
    post: Literal["osd_cs", "osd_e", "osd0", "greedy", "matching", "none"] = "osd_cs"
    osd_order: int = Field(10, ge=0, le=1_000_000)
    reach: float = 7.0
    trials: int = Field(1, ge=1, le=1000)
    jitter: float = Field(0.7, ge=0, le=10)

    @pydantic.model_validator(mode="after")
    def _bound_exhaustive_order(self) -> Self:
        if self.post == "osd_e" and self.osd_order > MAX_EXHAUSTIVE_ORDER:
            raise InputError(f"osd_e tries 2^osd_order candidates; use {MAX_EXHAUSTIVE_ORDER} at most, or osd_cs")
        return self

    @property
    def bp(self) -> BpOptions:
        scale = self.min_sum_scale if self.rule == "min-sum" else 0.0
        return BpOptions(self.iterations, self.schedule == "layered", scale, self.posterior)


class TieredSettings(Settings):
    """`base` is always stated, so that these settings never pass for those of another solver."""

    base: Literal["tiered", "deep"] = "tiered"
    iterations: int = Field(3, ge=1, le=10_000)
    reach: float = Field(8.5, ge=-30, le=30)
    doubt: float = Field(3.6, ge=0)
    trials: int = Field(16, ge=1, le=100_000)
    trial_iterations: int = Field(4, ge=1, le=10_000)
    jitter: float = Field(1.0, ge=0, le=10)
    margin: float = Field(7.0, ge=0)

    post: ClassVar[str] = "greedy"

    @property
    def bp(self) -> BpOptions:
        """For sensors that run BP on the whole graph."""
        return SOLVERS["strong"].bp


AnySolver = SolverSettings | TieredSettings
SOLVERS: dict[str, AnySolver] = {
    "paper": SolverSettings(),
    "strong": SolverSettings(iterations=6, schedule="layered", posterior="mean", post="greedy", trials=11),
    "tiered": TieredSettings(),
    "deep": TieredSettings(base="deep", iterations=4, reach=9.5, doubt=7.0, trials=96, margin=10.0),
}
SolverChoice = str | Mapping[str, Any] | None


def solver_settings(choice: SolverChoice, default: str) -> AnySolver:
    """A name, or changes to the solver that the mapping's `base` names.

    Tables were written for `strong` before `tiered` replaced it as a default. They keep that meaning.
    """
    if not isinstance(choice, str | Mapping | None):
        raise InputError(f"solver must be a name or a table of settings, not {choice!r}")
    changes = {"base": choice} if isinstance(choice, str) else dict(choice or {})
    if choice is not None and default == "tiered" and could_mean_strong(changes):
        default = "strong"
        if changes.keys() <= TieredSettings.model_fields.keys():  # it could have meant either
            message = f"the solver's table {changes} has no base, so it changes `strong`, and not the default `tiered`"
            warnings.warn(f'{message}; add base = "tiered" or base = "strong"', stacklevel=2)
    base = SOLVERS[choose("solver", changes.pop("base", default), SOLVERS)]
    return type(base).parse({**base.model_dump(), **changes}, "solver")


def could_mean_strong(table: Mapping[str, Any]) -> bool:
    return not table.keys() & (TieredSettings.model_fields.keys() - SolverSettings.model_fields.keys())


def solver_name(settings: AnySolver) -> str:
    """Its name, or the nearest solver's and what differs from that."""
    values = settings.model_dump()
    changes = {
        name: [f"{key}={value}" for key, value in values.items() if getattr(known, key) != value]
        for name, known in SOLVERS.items()
        if type(known) is type(settings)
    }
    nearest = min(changes, key=lambda name: len(changes[name]))
    return " ".join([nearest, *changes[nearest]])
