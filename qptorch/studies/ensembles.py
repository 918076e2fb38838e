"""Ensembles of strikes as configs describe them."""

import glob
import hashlib
import json
from collections.abc import Collection
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pydantic

from qptorch.base.errors import InputError, choose
from qptorch.base.settings import Settings
from qptorch.circuits.model.fault_model import FaultModel, folded_of
from qptorch.files.names import system_name
from qptorch.physics.bursts import SHAPES, synthetic_burst
from qptorch.physics.coherence import QUIET_DENSITY
from qptorch.physics.field import Field
from qptorch.physics.muon import important_draw, muon_strike, surrogate_strike
from qptorch.physics.wild import WILD_KINDS, Course, Extent, wild_burst

_MUON_SETTINGS = {"onset_us", "xy_mm", "energy_kev", "spread_mm"}
_WILD_SETTINGS = {"onset_us", "xy_mm", "spread_mm", "extent", "course", "strength"}
_SETTINGS_OF = {
    "muon": {"count", "seed", "importance", *_MUON_SETTINGS},
    "files": {"files"},
    **{kind: {"count", "seed"} for kind in ("none", *SHAPES)},
    **{kind: {"count", "seed", *_WILD_SETTINGS} for kind in WILD_KINDS},
}
_SINCE_VERSION_2 = {"extent", "course", "strength", "importance"}


class StrikeSettings(Settings):
    kind: str = "muon"
    name: str = ""
    count: int = pydantic.Field(1, ge=1, le=100_000)
    seed: int = pydantic.Field(0, ge=0)  # of the first strike; the others follow
    each: bool = False
    onset_us: float = pydantic.Field(0, ge=0)
    xy_mm: tuple[float, float] | None = None
    energy_kev: float | None = pydantic.Field(None, ge=0)
    spread_mm: float | None = pydantic.Field(None, gt=0)
    files: str = ""
    extent: Extent | None = None
    course: Course | None = None
    strength: float | None = pydantic.Field(None, ge=0, le=1)
    importance: bool = False

    usual_ranges: ClassVar = {"onset_us": (1e-3, 1e6), "spread_mm": (0.05, 200), "energy_kev": (0.9, 5e4)}

    @pydantic.field_validator("kind")
    @classmethod
    def _name_a_kind(cls, kind: str) -> str:
        return choose("kind", kind, _SETTINGS_OF)

    @pydantic.model_validator(mode="after")
    def _refuse_unused(self) -> Self:
        if given := self.model_fields_set - {"kind", "name", "each", *_SETTINGS_OF[self.kind]}:
            raise InputError(f"{min(given)} does not apply to strikes of kind {self.kind!r}")
        if self.importance and (given := self.model_fields_set & {"count", "each", *_MUON_SETTINGS} - {"onset_us"}):
            raise InputError(f"{min(given)} does not apply with importance = true, where every strike is drawn afresh")
        return self


class Ensemble(NamedTuple):
    settings: StrikeSettings
    stored: tuple[Field | None, ...] = ()
    digests: tuple[str, ...] = ()

    @classmethod
    def load(cls, settings: StrikeSettings, directory: Path) -> Self:
        if settings.kind != "files":
            return cls(settings)
        names = sorted(glob.glob(system_name(settings.files), root_dir=directory))
        if not names:
            raise InputError(f"no field file matches files = {settings.files!r} from {directory}")
        fields = tuple(Field.load(directory / name) for name in names)
        return cls(settings, fields, tuple(field.digest() for field in fields))

    @property
    def size(self) -> int:
        return 1 << 62 if self.settings.importance else len(self.stored) or self.settings.count

    def member(self, index: int) -> "Ensemble":
        changes = {} if self.stored else {"count": 1, "seed": self.settings.seed + index}
        return Ensemble(
            self.settings.model_copy(update=changes), self.stored[index : index + 1], self.digests[index : index + 1]
        )

    def only(self, indices: Collection[int]) -> "Ensemble":
        """Without the fields that a job does not need, so that it is small to send."""
        return self._replace(stored=tuple(field if i in indices else None for i, field in enumerate(self.stored)))

    def identity(self) -> dict[str, Any]:
        settings = self.settings
        unset = {
            name for name in _SINCE_VERSION_2 if getattr(settings, name) is StrikeSettings.model_fields[name].default
        }
        described = settings.model_dump(mode="json", exclude={"name", "each", "files", *unset})
        if settings.kind in WILD_KINDS and "onset_us" not in settings.model_fields_set:
            described["onset_us"] = None
        return {**described, "fields": list(self.digests)}

    def field(self, index: int, model: FaultModel, whole_chip: bool = False) -> Field | None:
        """None for no strike on a circuit without layers or positions. A muon's may cover the qubits alone."""
        settings, seed = self.settings, self.settings.seed + index
        if self.stored:
            return self.stored[index]
        if settings.kind == "none":
            return quiet_field(model)
        t_us, xy_mm = np.unique(model.t_us), model.xy_mm
        if settings.kind in SHAPES:
            return synthetic_burst(settings.kind, seed, t_us, xy_mm)
        if settings.kind in WILD_KINDS:
            return wild_burst(
                settings.kind, seed, t_us, xy_mm, **settings.model_dump(include=_WILD_SETTINGS, exclude_unset=True)
            )
        given: dict = settings.model_dump(include=_MUON_SETTINGS) | {"chip": folded_of(model).chip}
        if settings.importance:
            given["xy_mm"], given["quantile"], _ = important_draw(seed, given["chip"], xy_mm)
        return surrogate_strike(seed, t_us[-1] + 1, sites_mm=None if whole_chip else xy_mm, **given)

    def weight(self, index: int, model: FaultModel) -> float:
        """Of a strike that is drawn by importance."""
        return important_draw(self.settings.seed + index, folded_of(model).chip, model.xy_mm)[2]


def quiet_field(model: FaultModel) -> Field | None:
    if not folded_of(model).short.can_be_struck:
        return None
    t_us = np.unique(model.t_us)
    return Field(np.full((len(t_us), len(model.xy_mm)), QUIET_DENSITY), t_us=t_us, xy_mm=model.xy_mm)


def digest_of(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def showcase_strike(model: FaultModel) -> Field:
    """A narrow surrogate near the chip's centre, about as harmful as the paper's worst samples."""
    where: dict = {
        "xy_mm": tuple(folded_of(model).chip.centre_mm + np.array([2.0, -1.5])),
        "energy_kev": 220.0,
        "spread_mm": 2.0,
        "onset_us": min(2.0, model.t_us[-1] / 10),
    }
    return muon_strike(0, duration_us=model.t_us[-1] + 1, chip=model.chip, **where)
