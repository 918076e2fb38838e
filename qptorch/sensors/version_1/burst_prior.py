"""The weights of version 1 checkpoints: an unrolled fit of atoms whose step sizes and shrinkage are learned."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from qptorch.base.tensors import CPU
from qptorch.files.atomic import PathLike
from qptorch.files.checkpoints import read_checkpoint, shipped, with_weights, write_checkpoint
from qptorch.files.versions import VERSION_1_WEIGHTS
from qptorch.sensors.alarms.atoms import DECAYS_US, WIDTHS, Atoms
from qptorch.sensors.parity_bits import Slopes
from qptorch.sensors.version_1.evidence import Evidence

DETECTOR_STEPS, REFINING_STEPS = 10, 4
_LOG_AMPLITUDE_RANGE = -25.0, 7.0
_LARGEST_MOVE = 3.0
_ONSET_FAULTS = 10.0  # an onset that explains this many faults is taken half seriously
_TINY = 1e-4


class BurstPrior(torch.nn.Module):
    """The weights of the earlier sensor, which knows quasiparticles alone. `BurstNetwork` has the default one's.

    That sensor writes the density as a sum of fixed shapes, called atoms, each with an amplitude a >= 0. An atom is a
    Gaussian on the chip that starts at some cycle and decays exponentially. The log-likelihood's derivative by a is a
    difference of two positive terms, up - down. Each step of the fit sets a to a * (up / down)^gain * factor, as the
    Richardson-Lucy method does with both constants at 1. The weights give gain and factor from the atom's width and
    decay, and from the faults that it and the atoms of the same onset explain. None depends on the code.

    >>> BurstPrior.load().steps.shape
    torch.Size([14, 5, 3, 1, 5, 1])
    """

    def __init__(self) -> None:
        super().__init__()
        kinds = len(DECAYS_US), 1, len(WIDTHS), 1
        self.start = torch.nn.Parameter(torch.full(kinds, math.log(0.002), dtype=torch.float32, device=CPU))
        self.steps = torch.nn.Parameter(self.start.new_zeros(DETECTOR_STEPS + REFINING_STEPS, 5, *kinds))

    def fit(self, atoms: Atoms, evidence: Evidence, detections: Tensor) -> Tensor:
        """Log amplitudes from float detections [detectors, shots], without BP."""
        logs = _by_blob(self.start, atoms).expand(*atoms.shape, detections.shape[1]).contiguous()
        for step in range(DETECTOR_STEPS):
            amplitudes = logs.exp()
            up, down = evidence.detectors.slopes(evidence.detectors.probabilities(atoms.field(amplitudes)), detections)
            logs = self._step(step, atoms, logs, amplitudes, atoms.overlaps(up), atoms.overlaps(down))
        return logs

    def refine(self, atoms: Atoms, logs: Tensor, excess: Tensor, slopes: Slopes, background: float) -> Tensor:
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
        """A version 1 checkpoint, which `Decoder(..., sensor={"checkpoint": path})` reads."""
        write_checkpoint(path, {**training_state, "format_version": 1, "prior": self.state_dict()})

    @classmethod
    def load(cls, path: PathLike | None = None) -> Self:
        """The weights in a version 1 checkpoint, or those that ship with the package."""
        path = path or shipped(VERSION_1_WEIGHTS)
        return with_weights(cls(), read_checkpoint(path).get("prior"), path)


def _by_blob(values: Tensor, atoms: Atoms) -> Tensor:
    return values.index_select(-2, atoms.blobs.width_index.on(values.device))
