"""An endless, seeded supply of strikes and their shots."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qptorch.base.errors import require_count, unknown_choice
from qptorch.circuits.fault_model import FaultModel
from qptorch.circuits.sampling import sample_mechanisms
from qptorch.physics.bursts import SHAPES, synthetic_burst
from qptorch.physics.chip import chip_around
from qptorch.physics.field import Field
from qptorch.physics.muon import muon_strike

KINDS = ("muon", *SHAPES)


class StrikeBatch(NamedTuple):
    density: Tensor  # float32 [cycles, qubits]: the truth
    detections: Tensor  # bool [shots, detectors]
    observables: Tensor  # bool [shots, observables]


class StrikeDataset(torch.utils.data.IterableDataset):
    """Item i depends on the seed and i alone, so workers never repeat each other and `start` resumes a run.

    `kinds` are surrogate muons and synthetic shapes: spot, spreading, track, pair, heavy-tail and plateau.
    """

    def __init__(
        self, model: FaultModel, *, shots: int = 32, seed: int = 0, kinds: Sequence[str] = KINDS, start: int = 0
    ) -> None:
        for kind in set(kinds or [""]) - set(KINDS):
            raise unknown_choice("kind of strike", kind, KINDS)
        self._model, self._shots, self._kinds = model, require_count("shots", shots), tuple(kinds)
        self._seed, self._start = require_count("seed", seed, 0), require_count("start", start, 0)

    def __iter__(self) -> Iterator[StrikeBatch]:
        worker = torch.utils.data.get_worker_info()
        first, step = (worker.id, worker.num_workers) if worker else (0, 1)
        return map(self._item, itertools.count(self._start + first, step))

    def _item(self, index: int) -> StrikeBatch:
        rng = np.random.default_rng([self._seed, index])
        field = random_strike(self._model, self._kinds[index % len(self._kinds)], rng)
        density = torch.from_numpy(field.at(self._model.t_us, self._model.xy_mm)).float()
        return StrikeBatch(density, *sample_mechanisms(self._model, field, self._shots, rng))


def random_strike(model: FaultModel, kind: str, rng: np.random.Generator) -> Field:
    t_us, xy_mm, seed = np.unique(model.t_us), model.xy_mm, int(rng.integers(1 << 63))
    if kind != "muon":
        return synthetic_burst(kind, seed, t_us, xy_mm)
    centred = xy_mm - (xy_mm.min(0) + xy_mm.max(0)) / 2
    strike = muon_strike(
        seed,
        duration_us=t_us[-1] + 1,
        onset_us=rng.uniform(0, 0.6) * t_us[-1],
        xy_mm=tuple(rng.uniform(centred.min(0), centred.max(0))),
        chip_mm=chip_around(centred),
    )
    return Field(strike.at(t_us, centred), t_us=t_us, xy_mm=xy_mm)
