"""A recipe at work on a fault model: batches, the window loop, and a retry for windows that end without a solution."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from qptorch.base import limits
from qptorch.base.bits import ShotBits
from qptorch.base.errors import InputError
from qptorch.base.tensors import CPU, SHOT_MULTIPLE, one_torch_thread
from qptorch.base.transfers import to_device, to_host
from qptorch.circuits.model.fault_model import FaultModel, folded_of
from qptorch.circuits.windowing.side_information import SideInformationMap
from qptorch.circuits.windowing.timeline import Timeline
from qptorch.decoding.batching import CPU_BATCH_BYTES, Output, Plan, map_batches
from qptorch.decoding.engine import Engine, Wanted, matrices_of
from qptorch.decoding.fast_forward import FastForward
from qptorch.decoding.model_warnings import warn_of_long_detectors, warn_of_short_buffer, warn_of_tiny_priors
from qptorch.decoding.presets import PRESETS
from qptorch.decoding.recipe import Recipe, make_solver
from qptorch.decoding.result import Result, mapped, tensors_of
from qptorch.decoding.side_information import NO_SIDE_INFORMATION, SideInformation
from qptorch.decoding.solver import require_explained
from qptorch.decoding.stream import Stream
from qptorch.decoding.window_loop import Commit, WindowLoop
from qptorch.physics.coherence import QUIET_DENSITY
from qptorch.physics.field import Field
from qptorch.sensors.fixed import FixedSensor
from qptorch.sensors.interface import Sensor, SensorTask
from qptorch.solvers.cache import CachedSolver
from qptorch.solvers.interface import Hardware
from qptorch.solvers.trellis import MOST_CHECKS

_PIECE_DETECTORS = 1 << 17  # of a long run, that are unpacked at a time; a shot of more is a batch of its own
_SAMPLED_SHOTS = 64  # whose alarms tell how long a batch will take
# A batch of quiet shots holds about so many faults, which take a second or less. In a hypergraph each costs more.
_BATCH_FAULTS, _HYPERGRAPH_COST, _LARGEST_BATCH = 1 << 19, 32, 1 << 18
_PREDICTIONS = Wanted()


class Pipeline:
    def __init__(self, model: FaultModel, recipe: Recipe, field: Field | None, hardware: Hardware) -> None:
        self.model, self.recipe, self.hardware, self.solver = model, recipe, hardware, make_solver(recipe.solver, model)
        cycles, solver = model.num_cycles, CachedSolver(self.solver)
        window, stride = recipe.window or cycles, recipe.stride or cycles
        if window >= cycles:
            solver.require_fit(model.num_detectors)  # before it is unrolled
        seen = max(window + recipe.preset.lead_cycles, getattr(recipe.sensor, "history", 0)) + 1
        self.timeline = Timeline(model, seen if recipe.window and recipe.preset.stays_folded else cycles)
        self.side_map, self._largest = (
            SideInformationMap(self.timeline),
            self.timeline.windows.largest(min(window, cycles)),
        )
        solver.require_fit(self._largest.rows.stop - self._largest.rows.start)
        sizes, given = (cycles, window, stride), (self.solver.takes_parity, field, recipe.weights)
        self.sensor = recipe.preset.build(SensorTask(self.timeline.windows, recipe.sensor, *sizes, *given))
        self.engine = Engine(self.timeline, self.sensor, solver, hardware, window, stride)
        warn_of_tiny_priors(folded_of(model).short.background, "the model")
        warn_of_long_detectors(self.timeline, window)
        if self.solver.takes_parity:  # the paper's short windows are the paper's choice
            warn_of_short_buffer(self.engine)

        quiet, whole = self.sensor.quiet_sensor, self.timeline.windows.window(0, self.timeline.windows.cycles)
        is_fused = quiet and self.solver.is_fused(hardware) and quiet.within(whole).numpy().max(initial=0) <= 0.5
        self._keeps_shots_packed = is_fused and self.engine.has_one_window
        can_skip = is_fused and not self.engine.has_one_window and model.num_detectors > MOST_CHECKS
        self._fast_forward = FastForward(self.engine) if can_skip else None

    def reuse(self, earlier: "Pipeline") -> None:
        """Takes over its graphs and their copies on the device, if only settings differ that they do not depend on."""

        def basis(each: Pipeline) -> tuple:
            return each.model, each.timeline.lookback, each.recipe.name, getattr(each.recipe.sensor, "checkpoint", "")

        if self.recipe.name in PRESETS and basis(self) == basis(earlier):
            self.timeline.windows.share_with(earlier.timeline.windows)

    def stream(self, shots: int) -> Stream:
        return Stream(WindowLoop(self.engine, shots, Wanted(True, True), self._fast_forward), self.side_map)

    def require_alarm(self) -> None:
        if not self.sensor.has_alarm:
            raise InputError(f"`{self.recipe.name}` does not decide whether a strike happened; use `adaptive`")

    @one_torch_thread()  # on a busy machine, torch's threads would take longer over the copies than the solver
    def gather(self, bits: ShotBits, wanted: Wanted, side_info: SideInformation = NO_SIDE_INFORMATION) -> Result:
        whole, first = None, 0
        for chunk in self.chunks(bits, wanted, side_info=side_info):
            if len(chunk.converged) == bits.shots:
                return chunk
            whole = whole or mapped(chunk, lambda values: values.new_empty(bits.shots, *values.shape[1:]))
            shots = slice(first, first := first + len(chunk.converged))
            for (_, target), (_, values) in zip(tensors_of(whole), tensors_of(chunk), strict=True):
                target[shots] = values
        return whole or self._blank(0, bits.values.device, wanted)

    def chunks(
        self, bits: ShotBits, wanted: Wanted, first_shot: int = 0, side_info: SideInformation = NO_SIDE_INFORMATION
    ) -> Iterator[Result]:
        # The caller's thread sends the results back, so that they are on the caller's stream.
        results = self.map_results(lambda shots, result: result, bits, wanted, first_shot, side_info)
        place = functools.partial(to_device, device=bits.values.device)
        return results if bits.values.device == CPU else (mapped(result, place) for result in results)

    def map_results(
        self,
        use: Callable[[slice, Result], Output],
        bits: ShotBits,
        wanted: Wanted,
        first_shot: int = 0,
        side_info: SideInformation = NO_SIDE_INFORMATION,
        overlaps: bool = True,
        sensor: Sensor | None = None,
    ) -> Iterator[Output]:
        """Each batch's worker calls `use`. `sensor` stands in for its own, with the graphs that are already built."""
        side_info = side_info.checked(self.side_map, bits.shots) if side_info else side_info
        plan = self.plan(wanted, side_info)
        plan.workers = plan.workers if overlaps else 1
        hardware = self.hardware._replace(threads=plan.threads_for(bits.shots))
        engine, struck_shots = self.engine._replace(sensor=sensor or self.sensor, hardware=hardware), plan.batch_shots
        if is_packed := self._keeps_shots_packed and not (side_info or sensor):
            plan.batch_shots = self._quiet_batch(bits, wanted, struck_shots)

        def work(part: slice) -> Output:
            first = first_shot + part.start
            own, own_info = bits.rows(part), side_info.rows(part).loaded(first) if side_info else side_info
            own, result = own._replace(values=to_host(own.values)[0]), self._blank(own.shots, CPU, wanted)
            if is_packed:
                explained = self._decode_packed(engine, self._in_order(own), wanted, result, struck_shots)
            else:
                loop = WindowLoop(engine, own.shots, wanted, None if sensor else self._fast_forward, first)
                explained = self._decode(loop, own, own_info, result)
                result = result if loop.latest_density is not None else dataclasses.replace(result, density=None)
                if loop.confidence is None:
                    result = dataclasses.replace(result, confidence=None, observable_confidence=None)
            if self.solver.explains_every_shot:
                require_explained(explained, first)
            for confidence in (result.confidence, result.observable_confidence):
                if self.recipe.confidence_map and confidence is not None:
                    confidence.copy_(self.recipe.confidence_map(confidence))
            return use(part, result)

        return map_batches(work, bits.shots, plan)

    def plan(self, wanted: Wanted = _PREDICTIONS, side_info: SideInformation = NO_SIDE_INFORMATION) -> Plan:
        window, backend, detectors = self._largest, self.hardware.backend, self.model.num_detectors
        sizes = window.columns.stop - window.columns.start, self.timeline.windows.edges(window)
        working = self.solver.bytes_per_shot(*sizes, backend) + self.sensor.bytes_per_shot(window, backend)
        working += 3 * self._output_bytes(wanted) + min(detectors, 4 * _PIECE_DETECTORS)
        working += side_info.bytes_per_shot() + 12 * sizes[0] if side_info else 0
        plan = Plan.fit(self.hardware, working, *sizes)
        plan.multiple = 1 if detectors > _PIECE_DETECTORS else SHOT_MULTIPLE
        return plan

    def _output_bytes(self, wanted: Wanted) -> int:
        model, kinds = self.model, len(self.sensor.kinds) * wanted.density
        estimates = 4 * kinds * model.num_cycles * len(model.xy_mm) if kinds else 0
        size = model.num_observables + wanted.corrections * model.num_mechanisms + estimates + 5
        cure = "leave out the corrections and the density, or use a stream"
        limits.require_within("the byte size of one shot's results", size, limits.ARRAY_BYTES, cure)
        return size

    def _blank(self, shots: int, device: torch.device, wanted: Wanted) -> Result:
        model, flags = self.model, torch.zeros(shots, dtype=torch.bool, device=device)
        sites = (shots, model.num_cycles, len(model.xy_mm)) if wanted.density and self.sensor.kinds else None
        other_kinds = self.sensor.kinds[1:] if wanted.noise else ()
        gives_confidence = wanted.confidence and self.solver.gives_confidence
        each = (shots, model.num_observables) if gives_confidence and wanted.observable_confidence else None
        return Result(
            observable_confidence=flags.new_zeros(each, dtype=torch.float32) if each else None,
            alarm=flags.clone() if self.sensor.has_alarm else None,
            predictions=flags.new_zeros(shots, model.num_observables),
            converged=flags,
            corrections=flags.new_zeros(shots, model.num_mechanisms) if wanted.corrections else None,
            density=flags.new_full(sites, QUIET_DENSITY, dtype=torch.float32) if sites else None,
            confidence=flags.new_zeros(shots, dtype=torch.float32) if gives_confidence else None,
            noise={kind: flags.new_zeros(sites, dtype=torch.float32) for kind in other_kinds if sites},
        )

    def _in_order(self, bits: ShotBits) -> ShotBits:
        windows = self.timeline.windows
        return bits if windows.is_in_order else bits._replace(values=bits.dense(windows.detector_order))

    def _struck(self, bits: ShotBits) -> np.ndarray:
        """Which of some whole runs raise the alarm."""
        raised = np.zeros(bits.shots, bool)
        if alarm := self.sensor.compiled_alarm(self.model.num_cycles):
            alarm.test(bits.on_host(), raised)
        return raised

    def _quiet_batch(self, bits: ShotBits, wanted: Wanted, struck_shots: int) -> int:
        """As many shots as hold about one batch of struck ones."""
        if bits.shots <= struck_shots:
            return struck_shots
        windows, faults = self.timeline.windows, float(self.sensor.quiet_sensor.within(self._largest).numpy().sum()) + 1
        cost = 1 if matrices_of(windows, self._largest).split.is_graphlike else _HYPERGRAPH_COST
        held = self._output_bytes(wanted) + (0 if windows.is_in_order else 2 * bits.width)
        shots = max(min(int(_BATCH_FAULTS / faults / cost), _LARGEST_BATCH, CPU_BATCH_BYTES // held), struck_shots)
        share = self._struck(self._in_order(bits.rows(slice(None, None, -(-bits.shots // _SAMPLED_SHOTS))))).mean()
        return min(shots, int(struck_shots / share)) if share else shots

    def _decode_packed(self, engine: Engine, bits: ShotBits, wanted: Wanted, result: Result, size: int) -> Tensor:
        """Whole runs, of which only those that raise the alarm are unpacked, so many at a time."""
        struck, explained = self._struck(bits), torch.empty_like(result.converged)

        def decode(shots: slice | Tensor, sensor: Sensor, detections: Tensor) -> None:
            loop = WindowLoop(engine._replace(sensor=sensor), len(detections), wanted)
            _record(result, loop.advance(detections, self.model.num_cycles), shots)
            explained[shots] = _finish(result, loop, shots)

        if not struck.any():
            decode(slice(None), self.sensor.quiet_sensor, bits.values)
            return explained
        quiet, raised = (torch.from_numpy(np.flatnonzero(mask)) for mask in (~struck, struck))
        if len(quiet):
            decode(quiet, self.sensor.quiet_sensor, bits.values.index_select(0, quiet))
        for shots in raised.split(size):
            decode(shots, self.sensor, bits.rows(shots).dense())
        return explained

    def _decode(self, loop: WindowLoop, bits: ShotBits, side_info: SideInformation, result: Result) -> Tensor:
        timeline = self.timeline
        piece = max(timeline.cycles * _PIECE_DETECTORS // max(bits.width, 1), 1)
        piece = min(piece, timeline.lookback) if side_info else piece  # as priors take far more room than detections
        for start in range(0, timeline.cycles, piece):
            end = min(start + piece, timeline.cycles)
            if side_info:
                loop.take_side_information(self.side_map, side_info, end - start)
            _record(result, loop.advance(bits.dense(timeline.detectors(start, end)), end - start))
        explained = _finish(result, loop)
        may_retry = self.solver.explains_every_shot and not self.engine.has_one_window
        if may_retry and bits.width <= limits.WINDOW_DETECTORS and len(stuck := (~explained).nonzero()[:, 0]):
            explained[stuck] = self._retry_whole(loop, bits.rows(stuck), side_info.rows(stuck), result, stuck)
        return explained

    def _retry_whole(
        self, failed: WindowLoop, bits: ShotBits, side_info: SideInformation, result: Result, shots: Tensor
    ) -> Tensor:
        """A commit can leave a later window with no solution. Such shots are solved in one window, without sensing."""
        timeline = Timeline(self.model, cycles := self.model.num_cycles)
        parts = FixedSensor(self.model.priors(parity=True)), CachedSolver(self.solver), failed.engine.hardware
        loop = WindowLoop(Engine(timeline, *parts, cycles, cycles), bits.shots, failed.wanted)
        if side_info:
            loop.take_side_information(SideInformationMap(timeline), side_info, cycles)
        _record(result, loop.advance(bits.dense(timeline.detectors(0, cycles)), cycles), shots)
        explained = _finish(result, loop, shots)
        result.converged[shots] = False
        return explained


def _record(result: Result, commits: list[Commit], batch: slice | Tensor = slice(None)) -> None:
    """Only a loop over all of the result's shots may commit some of them apart."""
    densities = iter(_on_host([each.density for each in commits if each.density is not None]))
    for commit in commits:
        shots = commit.shots if isinstance(batch, slice) and len(commit.shots) < len(result.converged) else batch
        if result.corrections is not None:
            result.corrections[shots, commit.mechanisms] = commit.corrections
        if result.density is not None and commit.density is not None:
            result.density[shots, commit.cycles] = next(densities)
        for kind in commit.noise.keys() & result.noise.keys():
            result.noise[kind][shots, commit.cycles] = commit.noise[kind]


def _on_host(densities: list[Tensor]) -> Sequence[Tensor]:
    """A device's come in one copy, if they are of as many shots."""
    if len({(len(each), each.device) for each in densities}) != 1 or densities[0].device == CPU:
        return to_host(*densities)
    return to_host(torch.cat(densities, 1))[0].split([each.shape[1] for each in densities], 1)


def _finish(result: Result, loop: WindowLoop, shots: slice | Tensor = slice(None)) -> Tensor:
    """Returns which shots were explained."""
    result.predictions[shots], result.converged[shots] = loop.predictions, loop.converged
    if result.confidence is not None and loop.confidence is not None:
        result.confidence[shots] = loop.confidence
    if result.observable_confidence is not None and loop.observable_confidence is not None:
        result.observable_confidence[shots] = loop.observable_confidence
    if result.alarm is not None and loop.alarmed.any():
        result.alarm[shots] = torch.from_numpy(loop.alarmed)
    return loop.explained
