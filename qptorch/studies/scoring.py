"""Decodes shots of several strikes, and compares the results with the truth."""

import collections
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qptorch.circuits.fault_model import FaultModel
from qptorch.decoding.decoder import Decoder, pipeline_of
from qptorch.decoding.presets import make_recipe
from qptorch.decoding.result import Result
from qptorch.physics.field import Field
from qptorch.studies.metrics import density_errors


class Strike(NamedTuple):
    field: Field | None  # at the model's own sites
    density: Tensor | None  # [cycles, qubits]
    priors: np.ndarray


class StruckShots(NamedTuple):
    strike: Strike
    detections: Tensor
    observables: Tensor


def strike_on(model: FaultModel, field: Field | None) -> Strike:
    if field is None:
        return Strike(None, None, model.priors(parity=True).numpy())
    t_us, cycles = np.unique(model.t_us, return_inverse=True)
    noise = {kind: field.at(t_us, model.xy_mm, kind) for kind in field.noise}
    local = Field(field.at(t_us, model.xy_mm), t_us=t_us, xy_mm=model.xy_mm, noise=noise)
    return Strike(local, torch.from_numpy(local.density[cycles]).float(), model.priors(local, parity=True).numpy())


def decoder_for(model: FaultModel, options: dict[str, Any], field: Field | None, **hardware: Any) -> Decoder:
    """With no field there is no strike, and the genie knows what `static` does."""
    if str(options.get("decoder")).lower() != "genie":
        return Decoder(model, **options, **hardware)
    if field is None:
        options = {**options, "decoder": "static", "solver": make_recipe("surface", **options).as_config()["solver"]}
        options["solver"].setdefault("base", "paper")
    return Decoder(model, field=field, **options, **hardware)


def score(decoder: Decoder, groups: list[StruckShots]) -> dict[str, Tensor]:
    """For each shot, on the host: `failed`, and the confidence and the density's errors if the decoder has them."""
    pipeline, observables = pipeline_of(decoder), torch.cat([group.observables for group in groups])
    if pipeline.recipe.name == "genie":  # its batches keep apart, strike by strike
        results: Iterator[Result] = (
            pipeline.under(group.strike.field).gather(group.detections, False, False) for group in groups
        )
    else:
        results = pipeline.chunks(torch.cat([group.detections for group in groups]), False, True, 0)
    truths: list = [group.strike.density for group in groups for _ in range(len(group.detections))]
    parts: dict[str, list[Tensor]] = collections.defaultdict(list)
    first = 0
    for result in results:
        shots = slice(first, first := first + len(result.predictions))
        parts["failed"].append((result.predictions != observables[shots]).any(1))
        if result.confidence is not None:
            parts["confidence"].append(result.confidence)
        if result.density is not None:
            truth = torch.stack(truths[shots]).to(result.density.device, torch.float64)
            for name, values in density_errors(result.density.double(), truth).items():
                parts[name].append(values)
    return {name: torch.cat(values).cpu() for name, values in parts.items()}
