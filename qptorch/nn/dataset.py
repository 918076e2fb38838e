"""An endless, seeded supply of strikes and their shots."""

import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qptorch.base.errors import InputError, choose, require_count
from qptorch.base.tensors import checked_device
from qptorch.circuits.model.fault_model import FaultModel
from qptorch.circuits.shots.sampling import sample_mechanisms
from qptorch.files.atomic import PathLike
from qptorch.physics.bursts import SHAPES, synthetic_burst
from qptorch.physics.chip import CHIP_MM
from qptorch.physics.field import Field
from qptorch.physics.kinds import KINDS as NOISE_KINDS
from qptorch.physics.kinds import RELAXATION
from qptorch.physics.muon import muon_strike
from qptorch.physics.wild import WILD_KINDS, wild_burst

KINDS = ("muon", *SHAPES)


class StrikeBatch(NamedTuple):
    """An item of a `StrikeDataset`: the true `density`, float32 [cycles, qubits], and shots under it.

    `detections` is bool [shots, detectors], and `observables` is bool [shots, observables].

    >>> StrikeBatch._fields
    ('density', 'detections', 'observables')
    """

    density: Tensor
    detections: Tensor
    observables: Tensor


class NoiseBatch(NamedTuple):
    """A `StrikeBatch`, and the true error probabilities of the other kinds, each shaped like the density."""

    density: Tensor
    detections: Tensor
    observables: Tensor
    noise: dict[str, Tensor]


class StrikeDataset(torch.utils.data.IterableDataset):
    """Item i depends on the seed and i alone, so workers never repeat each other and `start` resumes a run.

    `kinds` are surrogate muons and synthetic shapes: spot, spreading, track, pair, heavy-tail and plateau. It may also
    name relaxation, dephasing, readout, gate, leakage and defect. `with_noise` adds a fourth entry to each
    `StrikeBatch`, which maps the kinds of noise other than the density to their truth. Shots are drawn on `device`.

    `fields`, as objects or files, take turns in place of the `kinds`. Of n ranks, rank r gets items r, r + n and so on,
    counted from `start`. `rank` and `world_size` are those of `torch.distributed` unless you give them.

    >>> import qptorch
    >>> model = qptorch.FaultModel.from_stim_circuit(qptorch.surface_code(3, cycles=2))
    >>> next(iter(StrikeDataset(model, shots=4, kinds=["readout"], with_noise=True))).noise["readout"].shape
    torch.Size([2, 17])
    """

    def __init__(
        self,
        model: FaultModel,
        *,
        shots: int = 32,
        seed: int = 0,
        kinds: Sequence[str] = KINDS,
        start: int = 0,
        with_noise: bool = False,
        device: str | torch.device = "cpu",
        fields: Sequence[Field | PathLike] | None = None,
        rank: int | None = None,
        world_size: int | None = None,
    ) -> None:
        self._fields = [] if fields is None else as_fields(fields)
        if (rank is None) != (world_size is None):
            raise InputError("give rank and world_size together, or neither to take them from torch.distributed")
        self._place = _place_among_ranks()  # now, as a loader's spawned workers cannot ask
        if rank is not None and world_size is not None:
            self._place = require_count("rank", rank, 0), require_count("world_size", world_size, rank + 1)
        self._kinds = tuple(choose("kind of strike", kind, KINDS + WILD_KINDS) for kind in kinds or [""])
        self._model, self._shots, self._with_noise = model, require_count("shots", shots), with_noise
        self._seed, self._start = require_count("seed", seed, 0), require_count("start", start, 0)
        self._device = checked_device(device)

    def __repr__(self) -> str:
        sorts = f"{len(self._fields)} fields" if self._fields else ", ".join(self._kinds)
        return f"<qptorch.nn.StrikeDataset: {self._shots} shots an item, seed {self._seed}, {sorts}>"

    def __iter__(self) -> Iterator[StrikeBatch | NoiseBatch]:
        worker = torch.utils.data.get_worker_info()
        first, step = (worker.id, worker.num_workers) if worker else (0, 1)
        rank, ranks = self._place or _place_among_ranks() or (0, 1)
        return map(self._item, itertools.count(self._start + rank + ranks * first, ranks * step))

    def _item(self, index: int) -> StrikeBatch | NoiseBatch:
        rng = np.random.default_rng([self._seed, index])
        if self._fields:
            field = self._fields[index % len(self._fields)]
        else:
            field = random_strike(self._model, self._kinds[index % len(self._kinds)], rng)
        shots = sample_mechanisms(self._model, field, self._shots, rng, self._device)

        def truth(kind: str) -> Tensor:
            return torch.from_numpy(field.at(self._model.t_us, self._model.xy_mm, kind)).float().to(self._device)

        if self._with_noise:
            return NoiseBatch(truth(RELAXATION), *shots, {kind: truth(kind) for kind in NOISE_KINDS})
        return StrikeBatch(truth(RELAXATION), *shots)


def _place_among_ranks() -> tuple[int, int] | None:
    is_distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
    return (torch.distributed.get_rank(), torch.distributed.get_world_size()) if is_distributed else None


def as_fields(fields: Any) -> list[Field]:
    """From one or more of them, or of their files."""
    listed = list(fields) if isinstance(fields, Iterable) and not isinstance(fields, str) else [fields]
    if not listed or not all(isinstance(each, Field | str | os.PathLike) for each in listed):
        raise InputError("fields must hold at least one Field, or path of a field file, and nothing else")
    return [each if isinstance(each, Field) else Field.load(each) for each in listed]


def random_strike(model: FaultModel, kind: str, rng: np.random.Generator) -> Field:
    return random_burst(kind, np.unique(model.t_us), model.xy_mm, rng)


def random_burst(kind: str, t_us: np.ndarray, xy_mm: np.ndarray, rng: np.random.Generator) -> Field:
    seed = int(rng.integers(1 << 63))
    if kind in WILD_KINDS:
        return wild_burst(kind, seed, t_us, xy_mm)
    if kind != "muon":
        return synthetic_burst(kind, seed, t_us, xy_mm)
    centred = xy_mm - (xy_mm.min(0) + xy_mm.max(0)) / 2
    strike = muon_strike(
        seed,
        duration_us=t_us[-1] + 1,
        onset_us=rng.uniform(0, 0.6) * t_us[-1],
        xy_mm=tuple(rng.uniform(centred.min(0), centred.max(0))),
        chip_mm=max(CHIP_MM, 2 * float(np.abs(centred).max())),
    )
    return Field(strike.at(t_us, centred), t_us=t_us, xy_mm=xy_mm)
