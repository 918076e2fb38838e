"""The file that `train` writes: all that `learned` needs beside the circuit, as plain tensors, numbers and text."""

import hashlib
import math
from typing import Any, NamedTuple, Self

import numpy as np
import stim
import torch
from torch import Tensor

from qptorch.base.errors import InputError
from qptorch.files.atomic import PathLike
from qptorch.files.checkpoints import read_checkpoint, shipped, write_checkpoint
from qptorch.files.text import open_input
from qptorch.files.versions import FORMAT_VERSIONS, SHARED_WEIGHTS
from qptorch.sensors.learned.background import Experiment
from qptorch.sensors.learned.layout import Layout
from qptorch.sensors.learned.network import Shape, SyndromeNetwork


class ConfidenceMap(NamedTuple):
    """c' = slope x bend x ln(1 + c / bend). Real shots fail more often at a wide gap than a straight line says."""

    slope: float
    bend: float

    def __call__(self, confidence: Tensor) -> Tensor:
        return (self.slope * self.bend * torch.log1p(confidence.double() / self.bend)).to(confidence.dtype)


class Checkpoint(NamedTuple):
    networks: list[SyndromeNetwork]  # whose outputs are averaged; none if training gained nothing
    layout: Layout | None  # None if any will do
    solver: dict[str, Any]
    experiments: list[Experiment]  # of a recorded chip, whose calibrated noise replaces the circuit's
    confidence: ConfidenceMap | None = None

    def save(self, path: PathLike) -> None:
        content = {
            "shape": self.networks[0].shape.model_dump() if self.networks else None,
            "networks": [{name: x.cpu() for name, x in each.state_dict().items()} for each in self.networks],
            "layout": self.layout and _as_tensors(self.layout),
            "solver": self.solver,
            "experiments": list(map(_as_tensors, self.experiments)),
            "confidence": self.confidence and list(self.confidence),
        }
        write_checkpoint(path, {"format_version": FORMAT_VERSIONS["checkpoint"], "learned": content})

    @classmethod
    def load(cls, path: PathLike) -> Self:
        return cls.from_stored(read_checkpoint(_file_of(path)), path)

    @classmethod
    def from_stored(cls, stored: dict[str, Any], path: PathLike) -> Self:
        if "training" in stored:
            raise InputError(f"{path} is the state of an unfinished training; run that again to finish it")
        try:
            return cls._from_content(stored["learned"])
        except (AttributeError, IndexError, KeyError, RuntimeError, TypeError, ValueError) as error:
            cause = error if isinstance(error, InputError) else "its parts do not fit together"
            raise InputError(f"{path} is damaged: {cause}") from None

    @classmethod
    def _from_content(cls, content: dict[str, Any]) -> Self:
        networks = [_network(Shape.parse(content["shape"]), weights) for weights in content["networks"]]
        layout = content["layout"] and Layout(**_as_arrays(content["layout"]))
        confidence = content["confidence"] and ConfidenceMap(*map(float, content["confidence"]))
        if confidence and not all(0 < value < math.inf for value in confidence):
            raise InputError("its confidence's coefficients are not positive")
        for shape in (each.shape for each in networks if each.shape.chip_width):
            if (shape.slots, shape.mechanism_types) != (len(layout.slots), len(layout.types)):
                raise InputError("its network is not for its layout")
        experiments = [Experiment(**_as_arrays(each)) for each in content["experiments"]]
        if networks and not experiments and (networks[0].chip or not networks[0].sites):
            raise InputError("its network is for a recorded chip, but it has no error model")
        for each in experiments:
            if not stim.DetectorErrorModel(each.error_model).num_detectors == len(each.slots) == len(each.cycles):
                raise InputError("its error model is not for its detectors")
        return cls(networks, layout, dict(content["solver"]), experiments, confidence)


def checkpoint_digest(path: PathLike) -> str:
    """Names the content, wherever the file lies."""
    with open_input(_file_of(path)) as file:
        return hashlib.sha256(file.read()).hexdigest()[:16]


def _file_of(path: PathLike) -> PathLike:
    return shipped(SHARED_WEIGHTS) if path == SHARED_WEIGHTS else path


def _network(shape: Shape, weights: dict[str, Tensor]) -> SyndromeNetwork:
    with torch.device("meta"):  # so that a damaged shape allocates nothing, and torch's generator is left alone
        network = SyndromeNetwork(shape)
    network.load_state_dict({name: values.float() for name, values in weights.items()}, assign=True)
    if not all(each.isfinite().all() for each in network.parameters()):
        raise InputError("it holds weights that are NaN or infinite")
    return network.eval().requires_grad_(False)


def _as_tensors(record: Any) -> dict[str, Any]:
    return {name: torch.from_numpy(x) if isinstance(x, np.ndarray) else x for name, x in record._asdict().items()}


def _as_arrays(stored: dict[str, Any]) -> dict[str, Any]:
    return {name: x.numpy() if isinstance(x, Tensor) else x for name, x in stored.items()}
