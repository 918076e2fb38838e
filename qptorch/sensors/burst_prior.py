"""The trainable part of the adaptive sensor: an unrolled fit of atoms whose step sizes and shrinkage are learned."""

import importlib.resources
import io
import math
import pickle
import zipfile
from typing import Any, Self

import torch
from torch import Tensor

from qptorch.base import limits
from qptorch.base.errors import InputError
from qptorch.base.tensors import CPU
from qptorch.files.atomic import PathLike, atomic_output
from qptorch.files.text import open_input
from qptorch.files.versions import FORMAT_VERSIONS, check_version
from qptorch.sensors.atoms import DECAYS_US, WIDTHS, Atoms
from qptorch.sensors.evidence import Evidence, Slopes

DETECTOR_STEPS, REFINING_STEPS = 10, 4
_LOG_AMPLITUDE_RANGE = -25.0, 7.0
_LARGEST_MOVE = 3.0
_ONSET_FAULTS = 10.0  # an onset that explains this many faults is taken half seriously
_TINY = 1e-4


class BurstPrior(torch.nn.Module):
    """Each step multiplies amplitudes by (up / down)^gain, as Richardson-Lucy does, and by a learned factor.

    Gain and factor depend on the atom's kind, on the faults that it explains, and on those that its onset explains.
    That is how it learns that bursts are rare and start everywhere at once. Nothing in it depends on the code.
    """

    def __init__(self) -> None:
        super().__init__()
        kinds = len(DECAYS_US), 1, len(WIDTHS), 1
        self.start = torch.nn.Parameter(torch.full(kinds, math.log(0.002), dtype=torch.float32, device=CPU))
        self.steps = torch.nn.Parameter(self.start.new_zeros(DETECTOR_STEPS + REFINING_STEPS, 5, *kinds))

    def _fit(self, atoms: Atoms, evidence: Evidence, detections: Tensor) -> Tensor:
        """Log amplitudes from float detections [detectors, shots], without BP."""
        logs = _by_blob(self.start, atoms).expand(*atoms.shape, detections.shape[1]).contiguous()
        for step in range(DETECTOR_STEPS):
            amplitudes = logs.exp()
            up, down = evidence.detectors.slopes(evidence.detectors.chances(atoms.field(amplitudes)), detections)
            logs = self._step(step, atoms, logs, amplitudes, atoms.overlaps(up), atoms.overlaps(down))
        return logs

    def _refine(self, atoms: Atoms, logs: Tensor, excess: Tensor, slopes: Slopes, background: float) -> Tensor:
        """An M step: fits the faults that `slopes`, taken at `excess`, attribute to each site."""
        faults, down = slopes.up * (excess + background), atoms.overlaps(slopes.down)
        for step in range(DETECTOR_STEPS, DETECTOR_STEPS + REFINING_STEPS):
            amplitudes = logs.exp()
            up = atoms.overlaps(faults / (atoms.field(amplitudes) + background))
            logs = self._step(step, atoms, logs, amplitudes, up, down)
        return logs

    def _step(self, step: int, atoms: Atoms, logs: Tensor, amplitudes: Tensor, up: Tensor, down: Tensor) -> Tensor:
        gain, gain_if_used, factor, factor_if_used, factor_if_onset = _by_blob(self.steps[step], atoms)
        faults = amplitudes * down
        used, at_onset = faults / (faults + 1), atoms.onset_totals(faults)
        move = torch.addcmul(factor, factor_if_onset, at_onset / (at_onset + _ONSET_FAULTS))
        move = move.addcmul_(used, factor_if_used)
        move = move.addcmul_(torch.addcmul(1.5 + gain, used, gain_if_used), ((up + _TINY) / (down + _TINY)).log())
        return (logs + move.clamp_(-_LARGEST_MOVE, _LARGEST_MOVE)).clamp_(*_LOG_AMPLITUDE_RANGE)

    def save(self, path: PathLike, **training_state: Any) -> None:
        """A checkpoint that `Decoder(..., sensor={"checkpoint": path})` reads."""
        content = {**training_state, "format_version": FORMAT_VERSIONS["checkpoint"], "prior": self.state_dict()}
        with atomic_output(path) as file:
            torch.save(content, file)

    @classmethod
    def load(cls, path: PathLike | None = None) -> Self:
        """The weights in a checkpoint, or those that ship with the package."""
        path = path or str(importlib.resources.files("qptorch.sensors") / "defaults" / "adaptive.pt")
        prior, checkpoint = cls(), read_checkpoint(path)
        try:
            prior.load_state_dict(checkpoint["prior"])
        except (KeyError, RuntimeError, TypeError):
            raise InputError(f"{path} does not hold the weights of qptorch's adaptive sensor") from None
        if not all(weights.isfinite().all() for weights in prior.parameters()):
            raise InputError(f"{path} holds weights that are NaN or infinite")
        return prior


def _by_blob(values: Tensor, atoms: Atoms) -> Tensor:
    return values.index_select(-2, atoms.blobs.width_index.on(values.device))


def read_checkpoint(path: PathLike) -> dict[str, Any]:
    with open_input(path) as file:
        content = io.BytesIO(file.read(limits.CHECKPOINT_BYTES))
    try:
        size = sum(member.file_size for member in zipfile.ZipFile(content).infolist())
        limits.require_within(f"the byte size of {path}", size, limits.CHECKPOINT_BYTES, "check the file")
        content.seek(0)
        checkpoint = torch.load(content, map_location=CPU, weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, zipfile.BadZipFile):
        checkpoint = None
    if not isinstance(checkpoint, dict):
        raise InputError(f"{path} is not a checkpoint of plain tensors; other objects are never unpickled")
    check_version("checkpoint", checkpoint.get("format_version"), path)
    return checkpoint
