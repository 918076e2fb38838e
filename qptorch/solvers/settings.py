"""The settings of BP and of what follows it, and the named solvers."""

from typing import Literal, Self

import pydantic
from pydantic import Field

from qptorch.base.errors import InputError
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


class MinWeightSettings(Settings):
    base: Literal["min-weight"] = "min-weight"
    iterations: int = Field(3, ge=1, le=10_000)
    reach: float = Field(8.5, ge=-30, le=30)
    trials: int = Field(4, ge=0, le=100_000)
    trial_iterations: int = Field(4, ge=1, le=10_000)
    jitter: float = Field(0.7, ge=0, le=10)
    margin: float = Field(5.0, ge=0)


AnySolver = SolverSettings | TieredSettings | MinWeightSettings
STRONG = SolverSettings(iterations=6, schedule="layered", posterior="mean", post="greedy", trials=11)
SOLVERS: dict[str, AnySolver] = {
    "paper": SolverSettings(),
    "strong": STRONG,
    "tiered": TieredSettings(),
    "deep": TieredSettings(base="deep", iterations=4, reach=9.5, doubt=7.0, trials=96, margin=10.0),
    "min-weight": MinWeightSettings(),
}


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
