"""Decodes shots of several strikes, and compares the results with the truth."""

import collections
from typing import Any

import torch
from torch import Tensor

from qptorch.circuits.fault_model import FaultModel
from qptorch.decoding.decoder import Decoder, pipeline_of
from qptorch.studies.ensembles import StruckShots
from qptorch.studies.metrics import density_errors


def decoder_for(model: FaultModel, options: dict[str, Any], first: StruckShots, **hardware: Any) -> Decoder:
    return Decoder(model, field=first.field if options.get("decoder") == "genie" else None, **options, **hardware)


def score(decoder: Decoder, groups: list[StruckShots]) -> dict[str, Tensor]:
    """For each shot: `failed`, and the density's errors if the decoder senses. Only the genie's batches keep apart."""
    observables = torch.cat([group.observables for group in groups])
    if decoder.config["decoder"] == "genie":
        predictions = [
            pipeline_of(decoder).under(group.field).gather(group.detections, False, False).predictions
            for group in groups
        ]
        return {"failed": (torch.cat(predictions) != observables).any(1)}
    truths = [group.density for group in groups for _ in group.detections]
    parts: dict[str, list[Tensor]] = collections.defaultdict(list)
    first = 0
    for chunk in decoder.decode_chunks(torch.cat([group.detections for group in groups]), density=True):
        shots = slice(first, first := first + len(chunk.predictions))
        parts["failed"].append((chunk.predictions != observables[shots]).any(1))
        if chunk.density is not None:
            for name, values in density_errors(chunk.density.double(), torch.stack(truths[shots]).double()).items():
                parts[name].append(values)
    return {name: torch.cat(values) for name, values in parts.items()}
