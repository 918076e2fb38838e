"""What the held-out shots say of a checkpoint, beside the decoder that a user has without it."""

import dataclasses
import math
import tempfile
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from qptorch.base.statistics import rate_text
from qptorch.circuits.model.fault_model import FaultModel
from qptorch.decoding.decoder import Decoder
from qptorch.sensors.learned.checkpoint import Checkpoint, ConfidenceMap
from qptorch.training.loop import Point

# A weak prior on the logarithms of the confidence's slope and bend, which rules where there are few failures.
_USUAL_MAP, _MAP_SPREADS = np.log([1.0, 10.0]), np.array([0.5, 1.0])


class LabelledShots(NamedTuple):
    """Of one circuit. They are on the host, as bool."""

    model: FaultModel
    detections: Tensor
    observables: Tensor


class Scores(NamedTuple):
    failed: np.ndarray  # bool [shots]
    confidence: np.ndarray

    @classmethod
    def of(cls, shots: list[LabelledShots], decoder: str | None, **options: Any) -> Self:
        failed, confidence = [], []
        for model, detections, observables in shots:
            result = Decoder(model, decoder, **options).decode_detailed(detections, corrections=False, density=False)
            assert result.confidence is not None
            failed.append((result.predictions.numpy() != observables.numpy()).any(1))
            confidence.append(result.confidence.numpy())
        return cls(np.concatenate(failed), np.concatenate(confidence))

    @classmethod
    def of_checkpoint(cls, shots: list[LabelledShots], checkpoint: Checkpoint, **hardware: Any) -> Self:
        """By way of a file, just as its user will decode."""
        with tempfile.TemporaryDirectory() as folder:
            checkpoint.save(path := Path(folder, "learned.pt"))
            return cls.of(shots, "learned", sensor={"checkpoint": str(path)}, **hardware)

    def lead_over(self, failed: np.ndarray) -> float:
        """In standard deviations, from the shots that just one of the two fails. A few such shots prove little, so
        it has the sign test's correction for continuity.
        """
        wins, losses = int((failed & ~self.failed).sum()), int((self.failed & ~failed).sum())
        return (wins - losses - int(np.sign(wins - losses))) / math.sqrt(max(wins + losses, 1))

    def confidence_map(self) -> ConfidenceMap:
        """The likeliest one."""
        confidence, signs = torch.from_numpy(self.confidence).double(), np.where(self.failed, 1.0, -1.0)

        def surprise(logs: np.ndarray) -> float:
            mapped = ConfidenceMap(*np.exp(logs).tolist())(confidence).numpy()
            return np.logaddexp(0, signs * mapped).sum() + (((logs - _USUAL_MAP) / _MAP_SPREADS) ** 2).sum() / 2

        return ConfidenceMap(*np.exp(scipy.optimize.minimize(surprise, _USUAL_MAP, method="Nelder-Mead").x).tolist())


@dataclasses.dataclass(frozen=True)
class TrainingReport:
    held_out_shots: int
    failures: int  # of the trained network
    start_failures: int
    start: str  # the decoder that it is compared with
    kept: bool  # the file holds the network; or else it decodes as the start does
    curve: list[Point]
    resumed_at: int = 0  # the step

    def __str__(self) -> str:
        shots, last = self.held_out_shots, self.curve[-1]
        lines = [f"Trained to step {last.step:,}, in {last.seconds / 60:.1f} minutes."]
        lines[0] += f" It resumed at step {self.resumed_at:,}." * bool(self.resumed_at)
        lines.append(f"Failures in {shots:,} held-out shots, and their rate with its 95% interval:")
        for name, count in ((self.start, self.start_failures), ("learned", self.failures)):
            lines.append(f"  {name:{len(self.start)}}  {count:6,}  {rate_text(count, shots)}")
        if not self.kept:
            lines.append(f"The held-out shots show no gain, so the file has no network, and decodes as `{self.start}`.")
        elif self.failures >= self.start_failures:
            lines.append("The network is level with it within the noise, and is kept for its speed.")
        else:
            lines.append("The network is kept.")
        return "\n".join(lines)
