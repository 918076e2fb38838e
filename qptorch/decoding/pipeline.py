"""A recipe at work on a fault model: batches, the window loop, and a retry for windows that end without a solution."""

import copy
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from qptorch.base.errors import InputError
from qptorch.base.tensors import Constant, as_bits
from qptorch.circuits.fault_model import FaultModel
from qptorch.circuits.windows import Windows
from qptorch.decoding.batching import Plan, map_batches
from qptorch.decoding.presets import Recipe, make_recipe, make_sensor
from qptorch.decoding.result import Result, mapped, tensors_of
from qptorch.decoding.solver import require_explained
from qptorch.decoding.stream import Stream
from qptorch.decoding.window_loop import WindowLoop
from qptorch.physics.field import Field
from qptorch.solvers.engine import Engine
from qptorch.solvers.kernels.selection import resolve_backend
from qptorch.solvers.settings import TieredSettings


class Pipeline:
    def __init__(
        self, model: FaultModel, recipe: Recipe, field: Field | None, device: torch.device, threads: int, backend: str
    ) -> None:
        self.model, self.recipe, self.device, self.threads = model, recipe, device, threads
        self.engine, self.windows = Engine(recipe.solver, resolve_backend(backend, device)), Windows(model)
        cycles = min(recipe.window or model.num_cycles, model.num_cycles)
        spans = (self.windows.window(start, start + cycles) for start in range(model.num_cycles - cycles + 1))
        self._largest = max(spans, key=self.windows.edges)
        self.engine.require_fit(self._largest.rows.stop - self._largest.rows.start)
        self.sensor = make_sensor(recipe, self.windows, field)
        self.gives_confidence = isinstance(recipe.solver, TieredSettings)
        order = self.windows.detector_order
        self._order = Constant(order) if (np.diff(order) < 0).any() else None

    def stream(self, shots: int) -> Stream:
        engine = self.engine._replace(threads=self.threads)
        return Stream(self._loop(engine, shots, True, True))

    def under(self, field: Field | None) -> Self:
        """The genie for another strike, with the graphs that are already built."""
        other = copy.copy(self)
        other.sensor = make_sensor(self.recipe, self.windows, field)
        return other

    def require_alarm(self) -> None:
        if not self.recipe.name.startswith("adaptive"):
            raise InputError(f"`{self.recipe.name}` does not decide whether a strike happened; use `adaptive`")

    def _loop(self, engine: Engine, shots: int, corrections: bool, estimates: bool) -> WindowLoop:
        lengths = self.recipe.window, self.recipe.stride
        return WindowLoop(self.windows, self.sensor, engine, *lengths, shots, self.device, corrections, estimates)

    def _blank(self, like: Tensor, corrections: bool, density: bool, confidence: bool) -> Result:
        model, shots = self.model, len(like)
        sites = (shots, model.num_cycles, len(model.xy_mm)) if density and self.sensor.kinds else None
        return Result(
            predictions=like.new_zeros(shots, model.num_observables),
            converged=like.new_zeros(shots),
            corrections=like.new_zeros(shots, model.num_mechanisms) if corrections else None,
            density=like.new_zeros(sites, dtype=torch.float32) if sites else None,
            confidence=like.new_zeros(shots, dtype=torch.float32) if confidence and self.gives_confidence else None,
            noise={kind: like.new_zeros(sites, dtype=torch.float32) for kind in self.sensor.kinds[1:] if sites},
        )

    def gather(self, detections: Any, corrections: bool, density: bool, confidence: bool = True) -> Result:
        bits = as_bits(detections, self.model.num_detectors, "detections")
        whole, first = self._blank(bits, corrections, density, confidence), 0
        for chunk in self.chunks(bits, corrections, density, 0, confidence):
            _copy_into(whole, slice(first, first := first + len(chunk.converged)), chunk)
        return whole

    def chunks(
        self, values: Any, corrections: bool, density: bool, first_shot: int, confidence: bool = True
    ) -> Iterator[Result]:
        bits = as_bits(values, self.model.num_detectors, "detections")
        window, model = self._largest, self.model
        sizes = window.columns.stop - window.columns.start, self.windows.edges(window)
        outputs = sum(part.nbytes for _, part in tensors_of(self._blank(bits[:1], corrections, density, confidence)))
        shot_bytes = (
            self.engine.bytes_per_shot(*sizes) + self.sensor.bytes_per_shot(window, self.engine.backend) + 3 * outputs
        )
        plan = Plan.fit(
            self.device, self.threads, shot_bytes + model.num_detectors, self.engine.bytes_per_thread(*sizes)
        )
        engine = self.engine._replace(threads=plan.kernel_threads, gives_confidence=confidence)

        def work(part: slice) -> Result:
            detections = bits[part].to(self.device)
            if self._order is not None:
                detections = detections[:, self._order.on(self.device)]
            result = self._blank(detections, corrections, density, confidence)
            explained = self._run(engine, detections, result)
            if engine.settings.post != "none" and not explained.all():
                self._retry_whole(engine, detections, result, explained)
                require_explained(explained, first_shot + part.start)
            return mapped(result, lambda values: values.to(bits.device))

        return map_batches(work, len(bits), plan)

    def _run(self, engine: Engine, detections: Tensor, result: Result) -> Tensor:
        kept = result.corrections is not None, result.density is not None
        loop = self._loop(engine, len(detections), *kept)
        for commit in loop.run(detections):
            shots = slice(None) if len(commit.shots) == len(detections) else commit.shots
            if result.corrections is not None:
                result.corrections[shots, commit.mechanisms] = commit.corrections
            if result.density is not None and commit.density is not None:
                result.density[shots, commit.cycles] = commit.density
            for kind, values in commit.noise.items():
                result.noise[kind][shots, commit.cycles] = values
        result.predictions[:], result.converged[:] = loop.predictions, loop.converged
        if result.confidence is not None:
            result.confidence[:] = loop.confidence
        return loop.explained

    def _retry_whole(self, engine: Engine, detections: Tensor, result: Result, explained: Tensor) -> None:
        """A commit can leave a later window with no solution. Such shots are solved in one window, without sensing."""
        if (self.recipe.window or self.model.num_cycles) >= self.model.num_cycles:
            return
        engine.require_fit(self.model.num_detectors)
        stuck, background = ~explained, make_sensor(make_recipe("surface", "static"), self.windows, None)
        loop = WindowLoop(self.windows, background, engine, None, None, int(stuck.sum()), self.device)
        (commit,) = loop.run(detections[stuck])
        result.predictions[stuck], explained[stuck] = loop.predictions, loop.explained
        if result.corrections is not None:
            result.corrections[stuck] = commit.corrections
        if result.confidence is not None:
            result.confidence[stuck] = loop.confidence


def _copy_into(whole: Result, shots: slice, part: Result) -> None:
    for (_, target), (_, values) in zip(tensors_of(whole), tensors_of(part), strict=True):
        target[shots] = values
