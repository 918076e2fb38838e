"""The decoder that users hold: a preset on a fault model, run in batches."""

import copy
import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self, TypeAlias

import numpy as np
import stim
import torch
from torch import Tensor

from qptorch.batching import Plan, map_batches
from qptorch.circuits.fault_model import FaultModel, as_fault_model
from qptorch.circuits.windows import Windows
from qptorch.decoder_config import read_decoder_config
from qptorch.errors import InputError, require_count
from qptorch.files.atomic import PathLike
from qptorch.physics.field import Field
from qptorch.presets import DEFAULT_DECODER, WindowChoice, code_family, make_recipe, make_sensor
from qptorch.sensors.diagnostics import Burst, describe_burst
from qptorch.solvers.engine import Engine
from qptorch.solvers.kernels.selection import describe_backend, resolve_backend
from qptorch.solvers.settings import SolverChoice
from qptorch.solvers.solver import require_explained
from qptorch.stream import Stream
from qptorch.tensors import Constant, as_bits, checked_device, checked_threads
from qptorch.window_loop import WindowLoop

Source: TypeAlias = FaultModel | stim.Circuit | stim.DetectorErrorModel


@dataclasses.dataclass(frozen=True, kw_only=True)
class Result:
    """Tensors are on the device of the detections."""

    predictions: Tensor  # bool [shots, observables]
    converged: Tensor  # bool [shots]: BP alone sufficed in every window
    corrections: Tensor | None  # bool [shots, mechanisms]
    density: Tensor | None  # float32 [shots, cycles, qubits], from decoders that sense


class Decoder:
    """Decodes a fault model, a Stim circuit or a detector error model with the named preset.

    `window` (cycles, or "all") and `stride` replace the preset's. `solver` is "paper", "strong" or a mapping of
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
        self._device, self._threads = checked_device(device), checked_threads(threads)
        self.model = model = as_fault_model(source)
        self._recipe = recipe = make_recipe(code_family(model), decoder, window, stride, solver, sensor)
        if field is not None and decoder != "genie":
            raise InputError(f"only `genie` may see the true field, and this decoder is `{decoder}`")
        self._engine, self._windows = Engine(recipe.solver, resolve_backend(backend, self._device)), Windows(model)
        cycles = min(recipe.window or model.num_cycles, model.num_cycles)
        spans = (self._windows.window(start, start + cycles) for start in range(model.num_cycles - cycles + 1))
        self._largest = max(spans, key=self._windows.edges)
        self._engine.require_fit(self._largest.rows.stop - self._largest.rows.start)
        self._sensor = make_sensor(recipe, self._windows, field)
        order = self._windows.detector_order
        self._order = Constant(order) if (np.diff(order) < 0).any() else None

    @classmethod
    def from_config(cls, source: Source, path: PathLike, **options: Any) -> Self:
        """From a TOML file such as `qptorch tune` writes. `options` are the constructor's, and win over the file."""
        return cls(source, **{**read_decoder_config(Path(path)), **options})

    @property
    def config(self) -> dict[str, Any]:
        """Every setting that changes a result, defaults included, as the constructor's arguments."""
        return self._recipe.as_config()

    @property
    def backend(self) -> str:
        return describe_backend(self._engine.backend, self._device)

    def decode_batch(self, detections: Any) -> Tensor:
        """Predicted observable flips, bool [shots, observables], from detections [shots, detectors]."""
        return self._gather(detections, corrections=False, density=False).predictions

    def decode_detailed(self, detections: Any, *, corrections: bool = True, density: bool = True) -> Result:
        """Corrections and density are large. Leave out what you do not need, or use `decode_chunks`."""
        return self._gather(detections, corrections, density)

    def decode_chunks(self, detections: Any, *, corrections: bool = False, density: bool = False) -> Iterator[Result]:
        """The results of consecutive batches, so that memory does not grow with the number of shots."""
        return self._chunks(detections, corrections, density, 0)

    def stream(self, shots: int = 1) -> Stream:
        """Decodes `shots` runs side by side, one cycle at a time."""
        engine = self._engine._replace(threads=self._threads)
        return Stream(self._loop(engine, require_count("shots", shots), self._recipe.window, self._recipe.stride))

    def bursts(self, result: Result) -> list[Burst]:
        """For each shot: whether it was struck, and the onset, place, peak and decay time."""
        self._require_alarm()
        if result.density is None:
            raise InputError("bursts are read from the density, so decode with density=True")
        return [describe_burst(shot, self.model.t_us, self.model.xy_mm) for shot in result.density.cpu().numpy()]

    def _under(self, field: Field) -> Self:
        """The genie for another strike, with the graphs that are already built."""
        other = copy.copy(self)
        other._sensor = make_sensor(self._recipe, self._windows, field)
        return other

    def _require_alarm(self) -> None:
        if not self._recipe.name.startswith("adaptive"):
            raise InputError(f"`{self._recipe.name}` does not decide whether a strike happened; use `adaptive`")

    def _loop(self, engine: Engine, shots: int, window: int | None, stride: int | None) -> WindowLoop:
        return WindowLoop(self._windows, self._sensor, engine, window, stride, shots, self._device)

    def _blank(self, like: Tensor, corrections: bool, density: bool) -> Result:
        model, shots = self.model, len(like)
        sites = (shots, model.num_cycles, len(model.xy_mm)) if density and self._sensor.estimates else None
        return Result(
            predictions=like.new_zeros(shots, model.num_observables),
            converged=like.new_zeros(shots),
            corrections=like.new_zeros(shots, model.num_mechanisms) if corrections else None,
            density=like.new_zeros(sites, dtype=torch.float32) if sites else None,
        )

    def _gather(self, detections: Any, corrections: bool, density: bool) -> Result:
        bits = as_bits(detections, self.model.num_detectors, "detections")
        whole, first = self._blank(bits, corrections, density), 0
        for chunk in self._chunks(bits, corrections, density, 0):
            _copy_into(whole, slice(first, first := first + len(chunk.converged)), chunk)
        return whole

    def _chunks(self, values: Any, corrections: bool, density: bool, first_shot: int) -> Iterator[Result]:
        bits = as_bits(values, self.model.num_detectors, "detections")
        window, model = self._largest, self.model
        sizes = window.columns.stop - window.columns.start, self._windows.edges(window)
        outputs = sum(
            part.nbytes for part in vars(self._blank(bits[:1], corrections, density)).values() if part is not None
        )
        shot_bytes = self._engine.bytes_per_shot(*sizes) + self._sensor.bytes_per_shot(window) + 3 * outputs
        plan = Plan.fit(
            self._device, self._threads, shot_bytes + model.num_detectors, self._engine.bytes_per_thread(*sizes)
        )
        engine = self._engine._replace(threads=plan.kernel_threads)

        def work(part: slice) -> Result:
            detections = bits[part].to(self._device)
            if self._order is not None:
                detections = detections[:, self._order.on(self._device)]
            result = self._blank(detections, corrections, density)
            explained = self._run(engine, detections, result, self._recipe.window, self._recipe.stride)
            if engine.settings.post != "none" and not explained.all():
                self._retry_whole(engine, detections, result, explained)
                require_explained(explained, first_shot + part.start)
            return dataclasses.replace(
                result, **{name: x.to(bits.device) for name, x in vars(result).items() if x is not None}
            )

        return map_batches(work, len(bits), plan)

    def _run(
        self, engine: Engine, detections: Tensor, result: Result, window: int | None, stride: int | None
    ) -> Tensor:
        loop = self._loop(engine, len(detections), window, stride)
        for commit in loop.run(detections):
            shots = slice(None) if len(commit.shots) == len(detections) else commit.shots
            if result.corrections is not None:
                result.corrections[shots, commit.mechanisms] = commit.corrections
            if result.density is not None and commit.density is not None:
                result.density[shots, commit.cycles] = commit.density
        result.predictions[:], result.converged[:] = loop.predictions, loop.converged
        return loop.explained

    def _retry_whole(self, engine: Engine, detections: Tensor, result: Result, explained: Tensor) -> None:
        """A commit can leave a later window with no solution. Such shots are solved in one window, without sensing."""
        if (self._recipe.window or self.model.num_cycles) >= self.model.num_cycles:
            return
        engine.require_fit(self.model.num_detectors)
        stuck, background = ~explained, make_sensor(make_recipe("surface", "static"), self._windows, None)
        loop = WindowLoop(self._windows, background, engine, None, None, int(stuck.sum()), self._device)
        (commit,) = loop.run(detections[stuck])
        result.predictions[stuck], explained[stuck] = loop.predictions, loop.explained
        if result.corrections is not None:
            result.corrections[stuck] = commit.corrections


def _copy_into(whole: Result, shots: slice, part: Result) -> None:
    for name, values in vars(part).items():
        if values is not None:
            getattr(whole, name)[shots] = values
