"""The shots that a study's trials decode, and each one's part in the objective."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from qptorch.base.errors import InputError
from qptorch.base.tensors import CPU
from qptorch.circuits.model.fault_model import FaultModel, folded_of
from qptorch.circuits.shots.sampling import sample, sampler_of
from qptorch.studies.ensembles import Ensemble, digest_of, quiet_field
from qptorch.studies.floor import strikes_per_second
from qptorch.studies.scoring import StruckShots
from qptorch.studies.strikes import Strike
from qptorch.studies.tune_config import TuneSettings

_IMPORTANT_STRIKES, _STRUCK_FOR_A_QUIET = 512, 4


def strikes_of(settings: TuneSettings, ensembles: Sequence[Ensemble]) -> list[tuple[Ensemble, int]]:
    """Those of every set, each with its index in that. With `max_shots`, they take turns until there are so many."""
    weighted = [each.settings.importance for each in ensembles]
    if weighted != [True] if settings.objective == "floor" else any(weighted):
        raise InputError(
            'objective = "floor" goes with one set of strikes that has importance = true, and no other does'
        )
    count = settings.max_shots and -(-settings.max_shots // settings.shots_per_strike)
    if settings.objective == "floor":
        return [(ensembles[0], index) for index in range(count or _IMPORTANT_STRIKES)]
    strikes = [(ensemble, index) for ensemble in ensembles for index in range(ensemble.size)]
    return [strikes[turn % len(strikes)] for turn in range(count or len(strikes))]


def drawn_shots(
    settings: TuneSettings, strikes: list[tuple[Ensemble, int]], model: FaultModel, version: int
) -> tuple[list[StruckShots], Tensor]:
    """With each group's factor. The objective is the mean of the shots' scores times that."""
    fields, shots = [ensemble.field(index, model) for ensemble, index in strikes], settings.shots_per_strike
    factors = [1.0] * len(strikes)
    if settings.objective == "floor":  # what the run would lose anyway is taken off
        quiet = -(-len(strikes) // _STRUCK_FOR_A_QUIET)
        scale = strikes_per_second(folded_of(model).chip.side_mm, 1) * (len(strikes) + quiet)
        factors = [scale * ensemble.weight(index, model) / len(strikes) for ensemble, index in strikes]
        fields, factors = fields + [quiet_field(model)] * quiet, factors + [-scale / quiet] * quiet
    groups = []
    for index, field in enumerate(fields):
        strike, seed = Strike(model, field), int(digest_of([settings.seed, index])[:16], 16)
        # Later trials must compare with the stored ones, so each version keeps its shots.
        if version == 1:
            bits = torch.cat(sample(model, field, shots=shots, seed=seed), dim=1).as_subclass(Tensor)
        else:
            bits = sampler_of(model).draw(strike.rates, shots, np.random.default_rng(seed), CPU, version == 2)
        groups.append(StruckShots(strike, bits))
    return groups, torch.tensor(factors, dtype=torch.float64)
