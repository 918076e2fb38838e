"""A recipe at work on a fault model: batches, the window loop, and a retry for windows that end without a solution."""

import copy
import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from qptorch.base import limits
from qptorch.base.bits import ShotBits
from qptorch.base.errors import InputError
from qptorch.base.tensors import CPU, SHOT_MULTIPLE
from qptorch.base.transfers import to_device, to_host
from qptorch.circuits.model.fault_model import FaultModel, folded_of
from qptorch.circuits.windowing.side_information import ReportMap
from qptorch.circuits.windowing.timeline import Timeline
from qptorch.decoding.batching import CPU_BATCH_BYTES, Plan, map_batches
from qptorch.decoding.fast_forward import QuietRoute
from qptorch.decoding.model_warnings import warn_of_long_detectors, warn_of_short_buffer, warn_of_tiny_priors
from qptorch.decoding.presets import Recipe, make_recipe, make_sensor, timeline_for
from qptorch.decoding.result import Result, mapped, tensors_of
from qptorch.decoding.side_information import NOTHING_TOLD, Told
from qptorch.decoding.solver import require_explained
from qptorch.decoding.stream import Stream
from qptorch.decoding.window_loop import Commit, WindowLoop
from qptorch.physics.coherence import QUIET_DENSITY
from qptorch.physics.field import Field
from qptorch.sensors.fixed import ShotPriors
from qptorch.sensors.interface import Sensor
from qptorch.solvers.bp_osd import Engine
from qptorch.solvers.confidence import confidence_of
from qptorch.solvers.kernels.interface import Evidence
from qptorch.solvers.kernels.selection import resolve_backend
from qptorch.solvers.settings import TieredSettings

_PIECE_DETECTORS = 1 << 17  # of a long run, that are unpacked at a time; a shot of more is a batch of its own
_SORTED_BATCHES = 8  # of struck shots, that a worker takes together where the sensor sorts them
_SAMPLED_SHOTS = 64  # whose alarms tell how dear a batch will be


class Wanted(NamedTuple):
    corrections: bool = False
    density: bool = False
    confidence: bool = False


_PREDICTIONS = Wanted()


class Pipeline:
    def __init__(
        self, model: FaultModel, recipe: Recipe, field: Field | None, device: torch.device, threads: int, backend: str
    ) -> None:
        self.model, self.recipe, self.device, self.threads = model, recipe, device, threads
        self.engine = Engine(recipe.solver, resolve_backend(backend, device), device)
        cycles = min(recipe.window or model.num_cycles, model.num_cycles)
        if cycles == model.num_cycles:
            self.engine.require_fit(model.num_detectors)  # before it is unrolled
        self.timeline = timeline_for(recipe, model)
        self.reports = ReportMap(self.timeline)
        self._largest = self.timeline.windows.largest(cycles)
        self.engine.require_fit(self._largest.rows.stop - self._largest.rows.start)
        warn_of_tiny_priors(folded_of(model).short.background, "the model")
        warn_of_long_detectors(self.timeline, cycles)
        if recipe.stride and recipe.solver.post == "greedy":  # the paper's short windows are the paper's choice
            warn_of_short_buffer(self.timeline, cycles, recipe.stride, self.engine)
        self.gives_confidence = isinstance(recipe.solver, TieredSettings)
        self.sensor = make_sensor(recipe, self.timeline, field)
        window, stride, cycles = recipe.window, recipe.stride, model.num_cycles
        self._is_whole = not (window and stride) or min(window, stride + (self.sensor.quiet_hold or window)) >= cycles
        self._quiet = QuietRoute.if_open(self.timeline.windows, self.sensor, self.engine, self.device)

    def stream(self, shots: int) -> Stream:
        engine = self.engine._replace(threads=self.threads)
        return Stream(self._loop(self.sensor, engine, shots, Wanted(True, True), self._quiet), self.reports)

    def told_the_truth(self, priors: ShotPriors) -> Self:
        """The genie for shots of other strikes, with the graphs that are already built."""
        other = copy.copy(self)
        other.sensor, other._quiet = priors, None
        return other

    def require_alarm(self) -> None:
        if not self.recipe.name.startswith("adaptive"):
            raise InputError(f"`{self.recipe.name}` does not decide whether a strike happened; use `adaptive`")

    def gather(self, bits: ShotBits, wanted: Wanted, told: Told = NOTHING_TOLD) -> Result:
        whole, first = None, 0
        for chunk in self.chunks(bits, wanted, told=told):
            if len(chunk.converged) == bits.shots:
                return chunk
            whole = whole or self._blank(bits.shots, bits.values.device, wanted)
            _copy_into(whole, slice(first, first := first + len(chunk.converged)), chunk)
        return whole or self._blank(0, bits.values.device, wanted)

    def chunks(
        self, bits: ShotBits, wanted: Wanted, first_shot: int = 0, told: Told = NOTHING_TOLD, overlaps: bool = True
    ) -> Iterator[Result]:
        told = told.checked(self.reports, bits.shots) if told else told
        wanted = wanted._replace(confidence=wanted.confidence and self.gives_confidence)
        plan, route = self.plan(wanted, told), self._quiet if self._is_whole and not told else None
        plan = plan if overlaps else dataclasses.replace(plan, workers=1)
        struck_shots = plan.batch_shots  # in a batch; the quiet route takes more shots, of which few are struck
        engine = self.engine._replace(threads=plan.threads_for(bits.shots), gives_confidence=wanted.confidence)
        if route:
            plan = dataclasses.replace(plan, batch_shots=self._quiet_batch(route, bits, wanted, plan))

        def work(part: slice) -> Result:
            own, reported = bits.rows(part), told.rows(part).loaded(first_shot + part.start) if told else told
            own = own._replace(values=to_host(own.values)[0])
            if route:
                result, explained = self._decode_quiet_first(route, struck_shots, engine, own, wanted)
            else:
                sensor = self.sensor.of(part) if isinstance(self.sensor, ShotPriors) else self.sensor
                result, explained = self._decode(sensor, engine, own, wanted, reported)
            if engine.settings.post != "none":
                require_explained(explained, first_shot + part.start)
            return result

        # The caller's thread sends the results back, so that they are on the caller's stream.
        place = functools.partial(to_device, device=bits.values.device)
        return (mapped(result, place) for result in map_batches(work, bits.shots, plan))

    def plan(self, wanted: Wanted = _PREDICTIONS, told: Told = NOTHING_TOLD) -> Plan:
        window, engine, detectors = self._largest, self.engine, self.model.num_detectors
        sizes = window.columns.stop - window.columns.start, self.timeline.windows.edges(window)
        working = engine.bytes_per_shot(*sizes) + self.sensor.bytes_per_shot(window, engine.backend)
        working += 3 * self._output_bytes(wanted) + min(detectors, 4 * _PIECE_DETECTORS)
        working += told.bytes_per_shot() + 12 * sizes[0] if told else 0
        plan = Plan.fit(self.device, self.threads, working, engine.bytes_per_thread(*sizes))
        return dataclasses.replace(plan, multiple=1 if detectors > _PIECE_DETECTORS else SHOT_MULTIPLE)

    def _output_bytes(self, wanted: Wanted) -> int:
        model, kinds = self.model, len(self.sensor.kinds) * wanted.density
        estimates = 4 * kinds * model.num_cycles * len(model.xy_mm) if kinds else 0
        size = model.num_observables + wanted.corrections * model.num_mechanisms + estimates + 5
        limits.require_within(
            "the byte size of one shot's results",
            size,
            limits.ARRAY_BYTES,
            "leave out the corrections and the density, or use a stream",
        )
        return size

    def _blank(self, shots: int, device: torch.device, wanted: Wanted) -> Result:
        model, flags = self.model, torch.zeros(shots, dtype=torch.bool, device=device)
        sites = (shots, model.num_cycles, len(model.xy_mm)) if wanted.density and self.sensor.kinds else None
        gives_confidence = wanted.confidence and self.gives_confidence
        return Result(
            predictions=flags.new_zeros(shots, model.num_observables),
            converged=flags,
            corrections=flags.new_zeros(shots, model.num_mechanisms) if wanted.corrections else None,
            density=flags.new_full(sites, QUIET_DENSITY, dtype=torch.float32) if sites else None,
            confidence=flags.new_zeros(shots, dtype=torch.float32) if gives_confidence else None,
            noise={kind: flags.new_zeros(sites, dtype=torch.float32) for kind in self.sensor.kinds[1:] if sites},
        )

    def _in_order(self, bits: ShotBits) -> ShotBits:
        if self.timeline.windows.is_in_order:
            return bits
        return bits._replace(values=bits.dense(self.timeline.windows.detector_order))

    def _quiet_batch(self, route: QuietRoute, bits: ShotBits, wanted: Wanted, plan: Plan) -> int:
        """As many shots as hold about one of the plan's batches of struck ones, or a few."""
        if bits.shots <= plan.batch_shots:
            return plan.batch_shots
        struck = route.struck(self._in_order(bits.rows(slice(None, None, -(-bits.shots // _SAMPLED_SHOTS)))).on_host())
        held = self._output_bytes(wanted) + (0 if self.timeline.windows.is_in_order else 2 * bits.width)
        shots = max(min(route.batch_shots(self._largest), CPU_BATCH_BYTES // held), plan.batch_shots)
        if struck is None:
            return shots
        batches = _SORTED_BATCHES if route.sensor.sorts_shots else 1
        return min(shots, batches * plan.batch_shots * len(struck) // int(struck.sum()))

    def _decode_quiet_first(
        self, route: QuietRoute, batch_shots: int, engine: Engine, bits: ShotBits, wanted: Wanted
    ) -> tuple[Result, Tensor]:
        """A whole run. Only the shots that raise the alarm are unpacked."""
        result, detections = self._blank(bits.shots, CPU, wanted), self._in_order(bits).on_host()
        explained, struck = torch.zeros_like(result.converged), route.struck(detections)
        if struck is None or not struck.all():
            evidence = np.zeros((bits.shots, len(Evidence._fields)), np.float32)
            outputs = (
                each if each is None else each.numpy()
                for each in (result.predictions, result.corrections, result.converged, explained)
            )
            solver = route.solver(self._largest, None, wanted.confidence)
            solver.solve(
                detections, route.module.Answers(*outputs, evidence), None if struck is None else struck.numpy()
            )
            if result.confidence is not None:
                result.confidence[:] = torch.from_numpy(confidence_of(Evidence(*evidence.T)))
        if struck is not None:
            batches, rows = struck.nonzero()[:, 0].split(batch_shots), self.timeline.detectors(0, self.timeline.cycles)
            for shots, sensor in route.sensor.struck_batches(
                lambda x: bits.rows(x).dense(rows), batches, engine.threads
            ):
                part, explained[shots] = self._decode(sensor, engine, bits.rows(shots), wanted)
                _copy_into(result, shots, part)
        return result, explained

    def _loop(self, sensor: Sensor, engine: Engine, shots: int, wanted: Wanted, route: QuietRoute | None) -> WindowLoop:
        lengths = self.recipe.window, self.recipe.stride
        return WindowLoop(self.timeline, sensor, engine, *lengths, shots, *wanted[:2], route)

    def _decode(
        self, sensor: Sensor, engine: Engine, bits: ShotBits, wanted: Wanted, told: Told = NOTHING_TOLD
    ) -> tuple[Result, Tensor]:
        result, timeline = self._blank(bits.shots, CPU, wanted), self.timeline
        loop = self._loop(sensor, engine, bits.shots, wanted, None if self._is_whole else self._quiet)
        piece = max(timeline.cycles * _PIECE_DETECTORS // max(bits.width, 1), 1)
        piece = min(piece, timeline.reach) if told else piece  # as priors take far more room than detections
        for start in range(0, timeline.cycles, piece):
            end = min(start + piece, timeline.cycles)
            if told:
                loop.tell(self.reports, told, end - start)
            _record(result, loop.advance(bits.dense(timeline.detectors(start, end)), end - start))
        result.predictions[:], result.converged[:] = loop.predictions, loop.converged
        if result.confidence is not None:
            result.confidence[:] = loop.confidence
        if engine.settings.post != "none" and not self._is_whole and not loop.explained.all():
            self._retry_whole(engine, bits, told, result, loop.explained)
        return result, loop.explained

    def _retry_whole(self, engine: Engine, bits: ShotBits, told: Told, result: Result, explained: Tensor) -> None:
        """A commit can leave a later window with no solution. Such shots are solved in one window, without sensing."""
        if bits.width > limits.WINDOW_DETECTORS:
            return
        stuck, timeline = ~explained, Timeline(self.model, self.model.num_cycles)
        background = make_sensor(make_recipe("surface", "static"), timeline, None)
        loop = WindowLoop(timeline, background, engine, None, None, int(stuck.sum()))
        if told:
            loop.tell(ReportMap(timeline), told.rows(stuck), timeline.cycles)
        (commit,) = loop.advance(bits.rows(stuck).dense(timeline.detectors(0, timeline.cycles)), timeline.cycles)
        result.predictions[stuck], explained[stuck] = loop.predictions, loop.explained
        if result.corrections is not None:
            result.corrections[stuck] = commit.corrections
        if result.confidence is not None:
            result.confidence[stuck] = loop.confidence


def _record(result: Result, commits: list[Commit]) -> None:
    densities = iter(to_host(*(each.density for each in commits if each.density is not None)))
    for commit in commits:
        shots = slice(None) if len(commit.shots) == len(result.converged) else commit.shots
        if result.corrections is not None:
            result.corrections[shots, commit.mechanisms] = commit.corrections
        if result.density is not None and commit.density is not None:
            result.density[shots, commit.cycles] = next(densities)
        for kind, values in commit.noise.items():
            result.noise[kind][shots, commit.cycles] = values


def _copy_into(whole: Result, shots: slice | Tensor, part: Result) -> None:
    for (_, target), (_, values) in zip(tensors_of(whole), tensors_of(part), strict=True):
        target[shots] = values
