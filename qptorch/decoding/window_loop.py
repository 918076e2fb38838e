"""The one sliding-window loop: a sensor proposes priors, a solver decodes, and the oldest cycles are committed."""

import functools
import types
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qptorch.base import native
from qptorch.base.caching import cached_property
from qptorch.base.errors import ShotError
from qptorch.base.interrupts import check_interrupt
from qptorch.base.transfers import to_host
from qptorch.circuits.windowing.side_information import SideInformationMap
from qptorch.circuits.windowing.timeline import Shift
from qptorch.decoding.engine import Engine, Wanted, effects_of, matrices_of
from qptorch.decoding.fast_forward import FastForward
from qptorch.decoding.observable_confidence import observable_confidence
from qptorch.decoding.rolling import RollingRows
from qptorch.decoding.side_information import SideInformation
from qptorch.decoding.side_priors import SidePriors
from qptorch.sensors.interface import Estimates, View, quiet_strengths
from qptorch.solvers.confidence import confidence_of
from qptorch.solvers.interface import Problem
from qptorch.solvers.kernels.interface import Evidence
from qptorch.solvers.kernels.selection import parities

# Windows that are fast-forwarded at once. The number doubles while no alarm cuts them short.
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

    Its own cycles are the run's. Windows, and all that the sensor sees, are those of the timeline's template. The
    state is on the host, where the solver ends; only estimates stay wherever the sensor made them.
    """

    def __init__(
        self, engine: Engine, shots: int, wanted: Wanted, fast_forward: FastForward | None = None, first_shot: int = 0
    ) -> None:
        self.engine, self.wanted, self._fast_forward, self._first_shot = engine, wanted, fast_forward, first_shot
        if wanted.observable_confidence:
            self._fast_forward = None
        self.timeline, self.sensor = engine.timeline, engine.sensor.started(shots, engine.hardware.device)
        self.stride, self.hold, self.quiet_hold = engine.stride, engine.window - engine.stride, engine.quiet_hold

        self.shots, self.everyone = shots, _numbers(shots)
        self.predictions = torch.from_numpy(np.zeros((shots, self.timeline.model.num_observables), bool))
        self.converged, self.explained = (torch.from_numpy(np.ones(shots, bool)) for _ in range(2))
        self.confidence: Tensor | None = None
        self.observable_confidence: Tensor | None = None
        self.alarmed = np.zeros(shots, bool)  # in any window
        self.latest_density: Tensor | None = None
        # Each shot's first uncommitted cycle. Where alarms make no difference to that, one stands for all.
        self.frontiers = np.zeros(shots if self.sensor.has_alarm and self.quiet_hold < self.hold else 1, np.int64)
        self.seen = 0  # cycles
        self._side_priors: SidePriors | None = None
        self._decoded = 0  # the end of the last window
        self._quiet_run = _FIRST_QUIET_RUN  # the windows to fast-forward; none after an alarm

    @cached_property
    def _residual(self) -> RollingRows:
        return RollingRows(self.shots)

    @cached_property
    def _history(self) -> RollingRows:
        return RollingRows(self.shots)

    def take_side_information(self, side_map: SideInformationMap, side_info: SideInformation, cycles: int) -> None:
        """Takes the side information of the next cycles, before their detections. Shots then share no priors."""
        if self._side_priors is None:
            self._side_priors, self._fast_forward = (
                SidePriors(side_map, self.shots, self._oldest_cycle()),
                None,
            )
        self._side_priors.take(side_info, self.seen, self.seen + cycles)

    def _oldest_cycle(self) -> int:
        return max(min(int(self.frontiers.min()), self._decoded - self.sensor.history), 0)

    def advance(self, detections: Tensor, cycles: int) -> list[Commit]:
        """Takes the detections of the next cycles, in order of cycle, and decodes each window that they complete.

        A whole run that is one window is not copied. It may be packed, if the sensor is fixed and the solver is fused.
        """
        timeline, first, commits = self.timeline, self.timeline.first_row(self.seen), []
        self.seen += cycles
        if cycles == timeline.cycles and self.engine.has_one_window:
            return self._commit(cycles, detections if detections.stride(1) == 1 else detections.contiguous())
        self._residual.flip(first, detections)
        if self.sensor.history:
            self._history.flip(first, detections)
        while ends := self._ends(max(self._quiet_run, 1)):
            check_interrupt()
            commits += self._commit_quiet(ends) or self._commit(ends[0])
        self._residual.forget_before(timeline.first_row(int(self.frontiers.min())))
        if self.sensor.history:
            self._history.forget_before(timeline.first_row(max(self._decoded - self.sensor.history, 0)))
        if self._side_priors:
            self._side_priors.forget_before(self._oldest_cycle())
        return commits

    def _ends(self, most: int) -> list[int]:
        """Of the next windows that are complete."""
        first, cycles = (self._decoded or self.quiet_hold) + self.stride, self.timeline.cycles
        ends = list(range(first, min(self.seen + 1, cycles), self.stride)[:most])
        return ends + [cycles] * (self._decoded < self.seen == cycles and len(ends) < most)

    def _commit_quiet(self, ends: list[int]) -> list[Commit]:
        """As many of these windows as raise no alarm in any shot, as one commit."""
        timeline, start, module = self.timeline, int(self.frontiers[0]), native.kernels()
        if not (self._fast_forward and self._quiet_run and module) or (self.frontiers != start).any():
            return []
        frontiers = [start, *(end if end == timeline.cycles else end - self.quiet_hold for end in ends)]
        steps, rows = self._fast_forward.steps(frontiers, ends, self.wanted.confidence)
        first_row, first_column, shots = timeline.first_row(start), timeline.first_column(start), self.shots
        columns = timeline.first_column(frontiers[-1]) - first_column
        corrections = np.zeros((shots, columns), bool) if self.wanted.corrections else None
        evidence = np.zeros((len(ends) * shots, len(Evidence._fields)), np.float32)
        done = module.run_quiet_windows(
            steps, self._history.values.numpy(), first_row - self._history.first,
            self._residual.between(first_row, first_row + rows).numpy(), self.predictions.numpy(), corrections,
            self.converged.numpy(), self.explained.numpy(), evidence, self.engine.hardware.threads,
        )  # fmt: skip
        self._quiet_run = min(2 * self._quiet_run, _LONGEST_QUIET_RUN) if done == len(ends) else 0
        if not done:
            return []
        self.sensor.skip()
        if self.wanted.confidence:
            for each in torch.from_numpy(confidence_of(Evidence(*evidence[: done * shots].T))).view(done, shots):
                self.confidence = self._joined(self.confidence, each, slice(None))
        self.frontiers[:] = upto = frontiers[done]
        self._decoded, mechanisms = ends[done - 1], slice(first_column, timeline.first_column(upto))
        kept = self.predictions[:, :0] if corrections is None else torch.from_numpy(corrections)
        commit = Commit(self.everyone, slice(start, upto), mechanisms, kept[:, : mechanisms.stop - first_column], None)
        if not self.sensor.kinds:
            return [commit]
        shape = upto - start, len(self.sensor.kinds), len(timeline.model.xy_mm)
        return [self._with_estimates(commit, lambda: quiet_strengths(self.everyone, *shape), slice(None))]

    def _commit(self, end: int, whole_run: Tensor | None = None) -> list[Commit]:
        timeline, shift, self._decoded, history = self.timeline, self.timeline.shift(end), end, self.sensor.history
        rows = (timeline.first_row(cycle) if history else 0 for cycle in (max(end - history, 0), end))
        recent = self._history.between(*rows) if whole_run is None else whole_run
        add = functools.partial(self._side_priors.applied, shift) if self._side_priors else None
        struck = self.sensor.alarm(recent, end - shift.cycles, add)
        if struck is not None:
            self.alarmed |= struck.numpy()
        self._quiet_run = _FIRST_QUIET_RUN if self._fast_forward and (struck is None or not struck.any()) else 0
        groups, commits = self._groups(end, struck), []
        solver, hardware = self.engine.solver.solver, self.engine.hardware
        slowest = max(groups, key=lambda key: _effort(struck, groups[key]), default=None)
        for (start, upto), members in groups.items():
            window = timeline.windows.window(start - shift.cycles, end - shift.cycles)
            syndromes = whole_run
            if syndromes is None:
                syndromes = self._residual.between(window.rows.start + shift.rows, window.rows.stop + shift.rows)
            view = View(
                timeline.windows, window, upto - shift.cycles, self._first_shot, members, recent,
                syndromes if members is None else syndromes[members], matrices_of(timeline.windows, window).graph,
                solver.bp, hardware if (start, upto) == slowest else solver.hardware_for_few_shots(hardware),
                shift.cycles,
            )  # fmt: skip
            try:
                commits.append(self._decode(view, shift))
            except ShotError as error:
                shots = self._first_shot + (self.everyone if members is None else members)
                raise error.among(shots.tolist()) from None
        return commits

    def _groups(self, end: int, struck: Tensor | None) -> dict[tuple[int, int], Tensor | None]:
        """The shots that commit each range of cycles. A quiet shot holds less back."""
        shots, last = self.shots, end == self.timeline.cycles
        if struck is None or self.quiet_hold == self.hold:
            start, self.frontiers[:] = int(self.frontiers[0]), (upto := end if last else end - self.hold)
            return {(start, upto): None}
        groups: dict[tuple[int, int], list[int]] = {}
        for shot, (is_struck, start) in enumerate(zip(struck.tolist(), self.frontiers.tolist(), strict=True)):
            if (upto := end if last else end - (self.hold if is_struck else self.quiet_hold)) > start:
                groups.setdefault((start, upto), []).append(shot)
                self.frontiers[shot] = upto
        return {key: self.everyone.new_tensor(group) if len(group) < shots else None for key, group in groups.items()}

    def _decode(self, view: View, shift: Shift) -> Commit:
        windows, window, syndromes = view.windows, view.window, view.syndromes
        chosen = slice(None) if view.members is None else view.members
        final = windows.window(window.start, view.commit_end)
        committed, is_last = final.columns.stop - final.columns.start, view.commit_end == windows.cycles
        priors, matrices = self.sensor.priors(view), matrices_of(windows, window)
        informed = (
            self._side_priors.applied(shift, to_host(priors)[0], window, chosen, syndromes)
            if self._side_priors
            else priors
        )
        needed = committed if self.wanted.corrections or not is_last else None
        problem = Problem(matrices, view.hardware, needed, self.wanted.confidence)
        is_below_half = self.sensor.keeps_priors_below_half and not self._side_priors
        outcome = self.engine.solver.solve(problem, syndromes, informed, is_below_half)
        strengths = self.sensor.conclude(
            view, lambda: view.run_bp(syndromes, priors) if outcome.llrs is None or self._side_priors else outcome.llrs
        )

        corrections = self.predictions[:, :0] if outcome.corrections is None else outcome.corrections[:, :committed]
        if is_last:
            flips = parities(matrices.observables, corrections) if outcome.flips is None else outcome.flips
        else:
            effects = parities(effects_of(windows, final), corrections)
            flips, detections = effects.tensor_split([self.predictions.shape[1]], dim=1)
            self._residual.flip(window.rows.start + shift.rows, detections, view.members)
        own = chosen if isinstance(chosen, slice) else chosen.numpy()  # NumPy is the faster on bools
        self.predictions.numpy()[own] ^= flips.numpy()
        self.converged.numpy()[own] &= outcome.converged.numpy()
        self.explained.numpy()[own] &= outcome.explained.numpy()
        if outcome.confidence is not None and self.wanted.confidence:
            self.confidence = self._joined(self.confidence, outcome.confidence, chosen)
            if self.wanted.observable_confidence:
                each = observable_confidence(self.engine.solver, problem, syndromes, informed, outcome)
                self.observable_confidence = self._joined(self.observable_confidence, each, chosen)
        cycles = slice(window.start + shift.cycles, view.commit_end + shift.cycles)
        mechanisms = slice(final.columns.start + shift.columns, final.columns.stop + shift.columns)
        commit = Commit(self.everyone if view.members is None else view.members, cycles, mechanisms, corrections, None)
        return commit if strengths is None else self._with_estimates(commit, strengths, chosen)

    def _joined(self, so_far: Tensor | None, confidence: Tensor, chosen: slice | Tensor) -> Tensor:
        """Two windows are right together unless exactly one is wrong. Float64 hides how the batch's width rounds."""
        if so_far is None and len(confidence) == self.shots:
            return confidence.clone()
        if so_far is None:
            so_far = confidence.new_full((self.shots, *confidence.shape[1:]), torch.inf)
        a, b = (torch.exp(-each.double()) for each in (so_far[chosen], confidence))
        so_far[chosen] = ((1 + a * b) / (a + b)).log().float().clamp(min=0)
        return so_far

    def _with_estimates(self, commit: Commit, strengths: Estimates, chosen: slice | Tensor) -> Commit:
        if not self.wanted.density:
            return commit
        estimates = strengths().permute(1, 3, 0, 2)
        if self.sensor.has_alarm:  # shots may commit apart
            if self.latest_density is None:
                self.latest_density = estimates.new_full((self.shots, estimates.shape[3]), torch.nan)
            self.latest_density[chosen] = estimates[0, :, -1]
        else:
            self.latest_density = estimates[0, :, -1]
        density, *others = estimates[:, :, : commit.cycles.stop - commit.cycles.start]
        commit = Commit(*commit[:-1], density)
        commit.noise = dict(zip(self.sensor.kinds[1:], others, strict=True))
        return commit


@functools.lru_cache(8)
def _numbers(shots: int) -> Tensor:
    """Made once, as that takes a twentieth of the time of a quiet batch."""
    return torch.from_numpy(np.arange(shots))


def _effort(struck: Tensor | None, members: Tensor | None) -> tuple[int, int]:
    """Orders a window's groups. Only the slowest goes to a device, as each would wait for it in turn."""
    return (0, 0) if struck is None or members is None else (int(struck[members].sum()), len(members))
