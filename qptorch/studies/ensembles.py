"""Ensembles of strikes as configs describe them, and the shots that are drawn under them."""

import functools
import glob
import hashlib
import json
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pydantic
import stim
import torch
from torch import Tensor

from qptorch.base.errors import InputError
from qptorch.base.settings import Settings
from qptorch.circuits.codes import named_code
from qptorch.circuits.fault_model import FaultModel
from qptorch.circuits.sampling import sample
from qptorch.physics.bursts import synthetic_burst
from qptorch.physics.chip import chip_around
from qptorch.physics.coherence import QUIET_DENSITY
from qptorch.physics.field import Field
from qptorch.physics.muon import muon_strike

Kind = Literal["muon", "none", "files", "spot", "spreading", "track", "pair", "heavy-tail", "plateau"]
_MUON_SETTINGS = {"onset_us", "xy_mm", "energy_kev", "spread_mm"}


class StrikeSettings(Settings):
    kind: Kind = "muon"
    name: str = ""
    count: int = pydantic.Field(1, ge=1, le=100_000)
    seed: int = pydantic.Field(0, ge=0)  # of the first strike; the others follow
    each: bool = False
    onset_us: float = pydantic.Field(0, ge=0)
    xy_mm: tuple[float, float] | None = None
    energy_kev: float | None = pydantic.Field(None, ge=0)
    spread_mm: float | None = pydantic.Field(None, gt=0)
    files: str = ""

    @pydantic.model_validator(mode="after")
    def _refuse_unused(self) -> Self:
        unused = {"files"} if self.kind == "muon" else {*_MUON_SETTINGS, "files"}
        unused ^= {"files", "count", "seed"} if self.kind == "files" else set()
        if given := unused & self.model_fields_set:
            raise InputError(f"{min(given)} does not apply to strikes of kind {self.kind!r}")
        return self


class Ensemble(NamedTuple):
    settings: StrikeSettings
    stored: tuple[Field, ...] = ()

    @classmethod
    def load(cls, settings: StrikeSettings, directory: Path) -> Self:
        if settings.kind != "files":
            return cls(settings)
        names = sorted(glob.glob(settings.files, root_dir=directory))
        if not names:
            raise InputError(f"no field file matches files = {settings.files!r} from {directory}")
        return cls(settings, tuple(Field.load(directory / name) for name in names))

    @property
    def size(self) -> int:
        return len(self.stored) or self.settings.count

    def member(self, index: int) -> "Ensemble":
        changes = {} if self.stored else {"count": 1, "seed": self.settings.seed + index}
        return Ensemble(self.settings.model_copy(update=changes), self.stored[index : index + 1])

    def identity(self) -> dict[str, Any]:
        described = self.settings.model_dump(mode="json", exclude={"name", "each", "files"})
        return {**described, "fields": [field.digest() for field in self.stored]}

    def field(self, index: int, model: FaultModel) -> Field:
        settings, t_us, xy_mm = self.settings, np.unique(model.t_us), model.xy_mm
        if self.stored:
            return self.stored[index]
        if settings.kind == "none":
            return Field(np.full((len(t_us), len(xy_mm)), QUIET_DENSITY), t_us=t_us, xy_mm=xy_mm)
        if settings.kind != "muon":
            return synthetic_burst(settings.kind, settings.seed + index, t_us, xy_mm)
        given = settings.model_dump(include=_MUON_SETTINGS)
        return muon_strike(settings.seed + index, duration_us=t_us[-1] + 1, chip_mm=chip_around(xy_mm), **given)


class Code(NamedTuple):
    """A built-in code, or a circuit's text. Small enough to send to a worker, which builds the model once."""

    name: str
    cycles: int
    basis: str
    text: str = ""

    @functools.lru_cache(4)  # noqa: B019
    def model(self) -> FaultModel:
        circuit = stim.Circuit(self.text) if self.text else named_code(self.name, self.cycles, self.basis)
        return FaultModel.from_stim_circuit(circuit)

    def identity(self) -> dict[str, Any]:
        described = {"circuit": digest_of(self.text)} if self.text else {"basis": self.basis}
        return {"code": self.name, "cycles": self.cycles, **described}


class StruckShots(NamedTuple):
    field: Field
    density: Tensor  # [cycles, qubits]
    detections: Tensor
    observables: Tensor


def struck_shots(model: FaultModel, field: Field, shots: int, *seed_parts: Any) -> StruckShots:
    density = torch.from_numpy(field.at(model.t_us, model.xy_mm)).float()
    return StruckShots(field, density, *sample(model, field, shots=shots, seed=int(digest_of(seed_parts)[:16], 16)))


def digest_of(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def showcase_strike(model: FaultModel) -> Field:
    """A narrow surrogate near the chip's centre, about as harmful as the paper's worst samples."""
    where = {"xy_mm": (2.0, -1.5), "energy_kev": 220.0, "spread_mm": 2.0, "onset_us": min(2.0, model.t_us[-1] / 10)}
    return Ensemble(StrikeSettings.parse(where)).field(0, model)
