"""The one sliding-window loop: a sensor proposes priors, a solver decodes, and the oldest cycles are committed."""

import functools
import types
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qptorch.base.interrupts import check_interrupt
from qptorch.base.tensors import CPU
from qptorch.base.transfers import to_host
from qptorch.circuits.windowing.side_information import ReportMap
from qptorch.circuits.windowing.timeline import Shift, Timeline
from qptorch.circuits.windowing.windows import Window
from qptorch.decoding.fast_forward import QuietRoute, effects_of, problem_of
from qptorch.decoding.rolling import RollingRows
from qptorch.decoding.side_information import Told
from qptorch.decoding.side_priors import ToldPriors
from qptorch.sensors.interface import Sensor, View, quiet_strengths
from qptorch.solvers.bp_osd import Engine
from qptorch.solvers.confidence import confidence_of
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.kernels.interface import Evidence
from qptorch.solvers.kernels.selection import parities

# Windows that go to the quiet route at once. The number doubles while no alarm cuts them short.
_FIRST_QUIET_RUN, _LONGEST_QUIET_RUN = 8, 256


class _Commit(NamedTuple):
    shots: Tensor  # int64 [n]
    cycles: slice
    mechanisms: slice
    corrections: Tensor  # bool [n, mechanisms]
    density: Tensor | None  # float32 [n, cycles, qubits]


class Commit(_Commit):
    """What has just become final for some shots. `noise` is no item, so that the five others still unpack."""

    noise: Mapping[str, Tensor] = types.MappingProxyType({})  # the other kinds, shaped like the density


class WindowLoop:
    """The state of one batch. It holds only the detections that are not yet committed, and the sensor's history.

    Its own cycles are the run's. Windows, and all that the sensor sees, are those of the timeline's stand-in. The
    state is on the host, where the solver ends; only estimates stay wherever the sensor made them.
    """

    def __init__(
        self,
        timeline: Timeline,
        sensor: Sensor,
        engine: Engine,
        window: int | None,
        stride: int | None,
        shots: int,
        keeps_corrections: bool = True,
        keeps_estimates: bool = True,
        quiet_route: QuietRoute | None = None,
    ) -> None:
        self.keeps_corrections, self.keeps_estimates, self.quiet_route = keeps_corrections, keeps_estimates, quiet_route
        self.timeline, self.sensor, self.engine = timeline, sensor, engine
        self.tracker = sensor.track(shots, engine.device)
        window = window or timeline.cycles
        self.stride = stride or window
        self.hold = window - self.stride
        self.quiet_hold = min(sensor.quiet_hold or self.hold, self.hold)

        self.everyone = torch.arange(shots, device=CPU)
        self.predictions = torch.zeros(shots, timeline.model.num_observables, dtype=torch.bool, device=CPU)
        self.converged, self.explained = self.predictions.new_ones(shots), self.predictions.new_ones(shots)
        self.confidence = torch.full((shots,), torch.inf, dtype=torch.float32, device=CPU)
        self.frontiers = [0] * shots  # each shot's first uncommitted cycle
        self.latest_density: Tensor | None = None
        self.seen = 0  # cycles
        self._residual, self._history = RollingRows(shots), RollingRows(shots)
        self._told: ToldPriors | None = None
        self._decoded = 0  # the end of the last window
        self._quiet_run = _FIRST_QUIET_RUN  # the windows to try on the quiet route; none after an alarm

    def tell(self, reports: ReportMap, told: Told, cycles: int) -> None:
        """Takes what the chip reports of the next cycles, before their detections. Shots then share no priors."""
        if self._told is None:
            self._told = ToldPriors(reports, len(self.frontiers), self._oldest_cycle())
            self.quiet_route = None
        self._told.take(told, self.seen, self.seen + cycles)

    def _oldest_cycle(self) -> int:
        return max(min([*self.frontiers, self._decoded - self.sensor.history]), 0)

    def advance(self, detections: Tensor, cycles: int) -> list[Commit]:
        """Takes the detections of the next cycles, in order of cycle, and decodes each window that they complete."""
        timeline, commits = self.timeline, []
        self._residual.flip(first := timeline.first_row(self.seen), detections)
        if self.sensor.history:
            self._history.flip(first, detections)
        self.seen += cycles
        while ends := self._ends(max(self._quiet_run, 1)):
            check_interrupt()
            commits += self._commit_quiet(ends) or self._commit(ends[0])
        self._residual.forget_before(timeline.first_row(min(self.frontiers, default=0)))
        if self.sensor.history:
            self._history.forget_before(timeline.first_row(max(self._decoded - self.sensor.history, 0)))
        if self._told:
            self._told.forget_before(self._oldest_cycle())
        return commits

    def _ends(self, most: int) -> list[int]:
        """Of the next windows that are complete."""
        first, cycles = (self._decoded or self.quiet_hold) + self.stride, self.timeline.cycles
        ends = list(range(first, min(self.seen + 1, cycles), self.stride)[:most])
        return ends + [cycles] * (self._decoded < self.seen == cycles and len(ends) < most)

    def _commit_quiet(self, ends: list[int]) -> list[Commit]:
        """As many of these windows as raise no alarm in any shot, as one commit."""
        timeline, route, start = self.timeline, self.quiet_route, min(self.frontiers, default=0)
        if route is None or not self._quiet_run or start != max(self.frontiers, default=0):
            return []
        frontiers = [start, *(end if end == timeline.cycles else end - self.quiet_hold for end in ends)]
        steps, rows = route.steps(timeline, frontiers, ends, self.engine.gives_confidence)
        first_row, first_column, shots = timeline.first_row(start), timeline.first_column(start), len(self.frontiers)
        columns = timeline.first_column(frontiers[-1]) - first_column
        corrections = np.zeros((shots, columns), bool) if self.keeps_corrections else None
        evidence = np.full((len(ends) * shots, len(Evidence._fields)), np.nan, np.float32)
        done = route.module.run_quiet_windows(
            steps, self._history.values.numpy(), first_row - self._history.first,
            self._residual.between(first_row, first_row + rows).numpy(), self.predictions.numpy(), corrections,
            self.converged.numpy(), self.explained.numpy(), evidence, self.engine.threads,
        )  # fmt: skip
        self._quiet_run = min(2 * self._quiet_run, _LONGEST_QUIET_RUN) if done == len(ends) else 0
        if not done:
            return []
        self.tracker.skip()
        if self.engine.gives_confidence:
            for each in torch.from_numpy(confidence_of(Evidence(*evidence[: done * shots].T))).view(done, shots):
                self.confidence = _joint_confidence(self.confidence, each)
        upto, self._decoded, self.frontiers = frontiers[done], ends[done - 1], [frontiers[done]] * shots
        mechanisms = slice(first_column, timeline.first_column(upto))
        kept = self.predictions[:, :0] if corrections is None else torch.from_numpy(corrections)
        commit = Commit(self.everyone, slice(start, upto), mechanisms, kept[:, : mechanisms.stop - first_column], None)
        if not self.sensor.kinds:
            return [commit]
        shape = upto - start, len(self.sensor.kinds), len(timeline.model.xy_mm)
        return [self._with_estimates(commit, lambda: quiet_strengths(self.everyone, *shape), slice(None))]

    def _commit(self, end: int) -> list[Commit]:
        timeline, shift, self._decoded = self.timeline, self.timeline.shift(end), end
        rows = (
            timeline.first_row(cycle) if self.sensor.history else 0
            for cycle in (max(end - self.sensor.history, 0), end)
        )
        retell = functools.partial(self._told.applied, shift) if self._told else None
        quiet = self.tracker.observe(self._history.between(*rows), end - shift.cycles, retell)
        self._quiet_run = _FIRST_QUIET_RUN if self.quiet_route and (quiet is None or quiet.all()) else 0
        groups, commits = self._groups(end, quiet), []
        dearest = max(groups, key=lambda key: _effort(quiet, groups[key]), default=None)
        for (start, upto), shots in groups.items():
            engine = self.engine if (start, upto) == dearest else self.engine.off_device()
            window = timeline.windows.window(start - shift.cycles, end - shift.cycles)
            commits.append(self._decode(engine, window, upto - shift.cycles, shift, shots))
        return commits

    def _groups(self, end: int, quiet: Tensor | None) -> dict[tuple[int, int], Tensor | None]:
        """The shots that commit each range of cycles. A quiet shot holds less back."""
        shots, last = len(self.frontiers), end == self.timeline.cycles
        if quiet is None or self.quiet_hold == self.hold:
            start, upto = min(self.frontiers, default=0), end if last else end - self.hold
            self.frontiers = [upto] * shots
            return {(start, upto): None}
        groups: dict[tuple[int, int], list[int]] = {}
        for shot, is_quiet in enumerate(quiet.tolist()):
            upto = end if last else end - (self.quiet_hold if is_quiet else self.hold)
            if upto > self.frontiers[shot]:
                groups.setdefault((self.frontiers[shot], upto), []).append(shot)
                self.frontiers[shot] = upto
        return {key: self.everyone.new_tensor(group) if len(group) < shots else None for key, group in groups.items()}

    def _decode(self, engine: Engine, window: Window, upto: int, shift: Shift, members: Tensor | None) -> Commit:
        windows, chosen = self.timeline.windows, slice(None) if members is None else members
        problem, first_row = problem_of(windows, window), window.rows.start + shift.rows
        syndromes = self._residual.between(first_row, window.rows.stop + shift.rows)[chosen]
        believe = functools.partial(_ratios, engine, problem.graph)
        view = View(window, upto, members, syndromes, believe, engine.backend, engine.device, engine.threads)
        final, priors = windows.window(window.start, upto), self.tracker.priors(view)
        committed = final.columns.stop - final.columns.start
        needs_corrections = self.keeps_corrections or upto < windows.cycles
        told = self._told.applied(shift, to_host(priors)[0], window, chosen, syndromes) if self._told else priors
        outcome = engine.solve(problem, syndromes, told, committed if needs_corrections else None)
        strengths = self.tracker.conclude(
            view, lambda: view.believe(syndromes, priors) if outcome.llrs is None or self._told else outcome.llrs
        )

        corrections, flips = syndromes[:, :0], outcome.flips
        if outcome.corrections is not None:
            corrections = outcome.corrections[:, :committed]
            effects = parities(effects_of(windows, final), corrections)
            flips, detections = effects.tensor_split([self.predictions.shape[1]], dim=1)
            self._residual.flip(first_row, detections, members)
        assert flips is not None
        self.predictions[chosen] ^= flips
        self.converged[chosen] &= outcome.converged
        self.explained[chosen] &= outcome.explained
        if outcome.confidence is not None:
            self.confidence[chosen] = _joint_confidence(self.confidence[chosen], outcome.confidence)
        cycles = slice(window.start + shift.cycles, upto + shift.cycles)
        mechanisms = slice(final.columns.start + shift.columns, final.columns.stop + shift.columns)
        commit = Commit(self.everyone[chosen], cycles, mechanisms, corrections, None)
        return commit if strengths is None else self._with_estimates(commit, strengths, chosen)

    def _with_estimates(self, commit: Commit, strengths: Callable[[], Tensor], chosen: slice | Tensor) -> Commit:
        if not self.keeps_estimates:
            return commit
        estimates = strengths().permute(1, 3, 0, 2)
        if self.latest_density is None:
            self.latest_density = estimates.new_full((len(self.frontiers), estimates.shape[3]), torch.nan)
        self.latest_density[chosen] = estimates[0, :, -1]
        density, *others = estimates[:, :, : commit.cycles.stop - commit.cycles.start]
        commit = Commit(*commit[:-1], density)
        commit.noise = dict(zip(self.sensor.kinds[1:], others, strict=True))
        return commit


def _ratios(engine: Engine, graph: TannerGraph, syndromes: Tensor, priors: Tensor) -> Tensor:
    return engine.believe(graph, syndromes, priors).llrs


def _effort(quiet: Tensor | None, members: Tensor | None) -> tuple[int, int]:
    """Orders a window's groups. Only the dearest goes to a device, as each would wait for it in turn."""
    return (0, 0) if quiet is None or members is None else (int((~quiet[members]).sum()), len(members))


def _joint_confidence(first: Tensor, second: Tensor) -> Tensor:
    """Two windows are right together unless exactly one is wrong. Float64 hides how the batch's width rounds."""
    a, b = (torch.exp(-each.double()) for each in (first, second))
    return ((1 + a * b) / (a + b)).log().float().clamp(min=0)
