"""The decoder that users hold: a preset on a fault model, run in batches."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self, TypeAlias

import stim
import torch
from torch import Tensor

from qptorch.base.errors import InputError, require_count
from qptorch.base.tensors import checked_device, checked_threads
from qptorch.circuits.fault_model import FaultModel, as_fault_model
from qptorch.decoding.config import read_decoder_config
from qptorch.decoding.pipeline import Pipeline
from qptorch.decoding.presets import DEFAULT_DECODER, WindowChoice, code_family, make_recipe
from qptorch.decoding.result import Result
from qptorch.decoding.stream import Stream
from qptorch.files.atomic import PathLike
from qptorch.physics.field import Field
from qptorch.sensors.diagnostics import Burst, describe_burst
from qptorch.solvers.kernels.selection import describe_backend
from qptorch.solvers.settings import SolverChoice

Source: TypeAlias = FaultModel | stim.Circuit | stim.DetectorErrorModel


class Decoder:
    """Decodes a fault model, a Stim circuit or a detector error model with the named preset.

    `window` (cycles, or "all") and `stride` replace the preset's. `solver` is "tiered", "deep", "strong", "paper" or a mapping of
    settings, and `sensor` is a mapping of settings. Only `genie` takes a `field`. docs/decoders.md lists them all.

    >>> import qptorch
    >>> circuit = qptorch.surface_code(3, cycles=10)
    >>> shots = qptorch.sample(circuit, qptorch.muon_strike(1), shots=8, seed=1)
    >>> qptorch.Decoder(circuit).decode_detailed(shots.detections).density.shape
    torch.Size([8, 10, 17])
    """

    def __init__(
        self,
        source: Source,
        decoder: str = DEFAULT_DECODER,
        *,
        window: WindowChoice = None,
        stride: int | None = None,
        field: Field | None = None,
        solver: SolverChoice = None,
        sensor: Mapping[str, Any] | None = None,
        device: str | torch.device = "cpu",
        threads: int | None = None,
        backend: str = "auto",
    ) -> None:
        hardware = checked_device(device), checked_threads(threads), backend
        self.model = as_fault_model(source)
        recipe = make_recipe(code_family(self.model), decoder, window, stride, solver, sensor)
        if field is not None and recipe.name != "genie":
            raise InputError(f"only `genie` may see the true field, and this decoder is `{decoder}`")
        self._pipeline = Pipeline(self.model, recipe, field, *hardware)

    @classmethod
    def from_config(cls, source: Source, path: PathLike, **options: Any) -> Self:
        """From a TOML file such as `qptorch tune` writes. `options` are the constructor's, and win over the file."""
        return cls(source, **{**read_decoder_config(Path(path)), **options})

    @property
    def config(self) -> dict[str, Any]:
        """Every setting that changes a result, defaults included, as the constructor's arguments."""
        return self._pipeline.recipe.as_config()

    @property
    def backend(self) -> str:
        return describe_backend(self._pipeline.engine.backend, self._pipeline.device)

    def decode_batch(self, detections: Any) -> Tensor:
        """Predicted observable flips, bool [shots, observables], from detections [shots, detectors]."""
        return self._pipeline.gather(detections, corrections=False, density=False).predictions

    def decode_detailed(self, detections: Any, *, corrections: bool = True, density: bool = True) -> Result:
        """Corrections and density are large. Leave out what you do not need, or use `decode_chunks`."""
        return self._pipeline.gather(detections, corrections, density)

    def decode_chunks(self, detections: Any, *, corrections: bool = False, density: bool = False) -> Iterator[Result]:
        """The results of consecutive batches, so that memory does not grow with the number of shots."""
        return self._pipeline.chunks(detections, corrections, density, 0)

    def stream(self, shots: int = 1) -> Stream:
        """Decodes `shots` runs side by side, one cycle at a time."""
        return self._pipeline.stream(require_count("shots", shots))

    def bursts(self, result: Result) -> list[Burst]:
        """For each shot: whether it was struck, and the onset, place, peak and decay time."""
        self._pipeline.require_alarm()
        if result.density is None:
            raise InputError("bursts are read from the density, so decode with density=True")
        return [describe_burst(shot, self.model.t_us, self.model.xy_mm) for shot in result.density.cpu().numpy()]


def pipeline_of(decoder: Decoder) -> Pipeline:
    """The package's own way in."""
    return decoder._pipeline
