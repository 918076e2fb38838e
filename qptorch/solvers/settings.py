"""The settings of BP and of what follows it, and the two named solvers."""

from collections.abc import Mapping
from typing import Any, Literal, Self

import pydantic
from pydantic import Field

from qptorch.base.errors import InputError, unknown_choice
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


SOLVERS = {
    "paper": SolverSettings(),
    "strong": SolverSettings(iterations=6, schedule="layered", posterior="mean", post="greedy", trials=11),
}
SolverChoice = str | Mapping[str, Any] | None


def solver_settings(choice: SolverChoice, default: str) -> SolverSettings:
    """A name, or changes to the solver that the mapping's `base` names."""
    if not isinstance(choice, str | Mapping | None):
        raise InputError(f"solver must be a name or a table of settings, not {choice!r}")
    changes = {"base": choice} if isinstance(choice, str) else dict(choice or {})
    base = str(changes.pop("base", default))
    if base not in SOLVERS:
        raise unknown_choice("solver", base, SOLVERS)
    return SolverSettings.parse({**SOLVERS[base].model_dump(), **changes}, "solver")
