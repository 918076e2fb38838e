"""Decodes shots of several strikes, and compares the results with the truth."""

import collections
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qptorch.base.bits import ShotBits
from qptorch.base.stages import stage
from qptorch.base.transfers import to_device, to_host
from qptorch.circuits.model.fault_model import FaultModel
from qptorch.decoding.decoder import Decoder, pipeline_of
from qptorch.decoding.engine import Wanted
from qptorch.decoding.presets import preset_named
from qptorch.decoding.recipe import make_recipe
from qptorch.decoding.result import Result
from qptorch.physics.field import Field
from qptorch.rare.oracle import Predict
from qptorch.sensors.fixed import StrikePriors
from qptorch.studies.metrics import density_errors
from qptorch.studies.strikes import Strike

SCORED = Wanted(density=True, confidence=True, noise=False)


class StruckShots(NamedTuple):
    strike: Strike
    bits: Tensor  # as `MechanismSampler.draw` gives them


def decoder_for(model: FaultModel, options: dict[str, Any], field: Field | None, **hardware: Any) -> Decoder:
    """With no field there is no strike, and the genie knows what `static` does."""
    if not preset_named(options.get("decoder")).needs_field:
        return Decoder(model, **options, **hardware)
    if field is None:
        options = {**options, "decoder": "static", "solver": make_recipe("surface", **options).as_config()["solver"]}
        options["solver"].setdefault("base", "paper")
    return Decoder(model, field=field, **options, **hardware)


def score_baseline(predict: Predict, model: FaultModel, groups: list[StruckShots]) -> dict[str, Tensor]:
    """As `score`, for one of sinter's decoders."""
    drawn = ShotBits(torch.cat([group.bits for group in groups]), model.num_detectors + model.num_observables)
    detections = drawn.leading(model.num_detectors).values.numpy().copy()
    detections[:, -1:] &= 255 >> -model.num_detectors % 8  # the rest of that byte holds observables
    predictions = ShotBits.checked(predict(detections), model.num_observables, "the decoder's predictions", True)
    wrong = predictions.dense() != drawn.dense(slice(model.num_detectors, None))
    return {"failed": wrong.any(1), "wrong": wrong}


def score(
    decoder: Decoder, groups: list[StruckShots], overlaps: bool = True, observable_confidence: bool = False
) -> dict[str, Tensor]:
    """For each shot, on the host: `failed`, each observable `wrong`, and what the decoder has of the rest."""
    pipeline, detectors = pipeline_of(decoder), decoder.model.num_detectors
    drawn = ShotBits(torch.cat([group.bits for group in groups]), detectors + decoder.model.num_observables)
    (observables,) = to_host(drawn.dense(slice(detectors, None)))
    truth = _true_priors(groups, pipeline.solver.takes_parity) if pipeline.recipe.preset.needs_field else None
    strikes = [group.strike for group in groups for _ in range(len(group.bits))] if pipeline.sensor.kinds else []

    def scores_of(shots: slice, result: Result) -> dict[str, Tensor]:
        wrong, names = result.predictions != observables[shots], ("confidence", "observable_confidence", "alarm")
        scores = {"failed": wrong.any(1), "wrong": wrong}
        scores |= {name: values for name in names if (values := getattr(result, name)) is not None}
        if result.density is not None:
            with stage("scoring"):
                scores |= _density_errors(result.density, strikes[shots], pipeline.hardware.device)
        return scores

    wanted = SCORED._replace(observable_confidence=observable_confidence)
    parts: dict[str, list[Tensor]] = collections.defaultdict(list)
    for scores in pipeline.map_results(scores_of, drawn.leading(detectors), wanted, overlaps=overlaps, sensor=truth):
        for name, values in scores.items():
            parts[name].append(values)
    return {name: torch.cat(values) for name, values in parts.items()}


def _density_errors(density: Tensor, strikes: list[Strike], device: torch.device) -> dict[str, Tensor]:
    own, rows = _numbered(strikes)
    truth = to_device(torch.stack([each.density for each in own]), device).index_select(0, to_device(rows, device))
    errors = density_errors(to_device(density, device).double(), truth.double())
    return dict(zip(errors, to_host(*errors.values()), strict=True))


def _numbered(strikes: list[Strike]) -> tuple[list[Strike], Tensor]:
    """The different ones, and each one's place among them."""
    places = {strike: place for place, strike in enumerate(dict.fromkeys(strikes))}
    return list(places), torch.from_numpy(np.array([places[strike] for strike in strikes]))


def _true_priors(groups: list[StruckShots], parity: bool) -> StrikePriors:
    strikes, owners = _numbered([group.strike for group in groups for _ in range(len(group.bits))])
    return StrikePriors(torch.stack([strike.priors(parity) for strike in strikes]), owners)
