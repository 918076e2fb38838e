"""The one sliding-window loop: a sensor proposes priors, a solver decodes, and the oldest cycles are committed."""

import functools
import types
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from qptorch.circuits.windows import Window, Windows
from qptorch.sensors.base import Sensor, View
from qptorch.solvers.engine import Engine
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.kernels.selection import parities
from qptorch.solvers.problem import Problem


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
    """The state of one batch. It holds only the detections that are not yet committed."""

    def __init__(
        self,
        windows: Windows,
        sensor: Sensor,
        engine: Engine,
        window: int | None,
        stride: int | None,
        shots: int,
        device: torch.device,
        keeps_corrections: bool = True,
        keeps_estimates: bool = True,
    ) -> None:
        self.keeps_corrections, self.keeps_estimates, self.kinds = keeps_corrections, keeps_estimates, sensor.kinds
        self.windows, self.engine, self.tracker = windows, engine, sensor.track(shots, device)
        window = window or windows.cycles
        stride = stride or window
        self.hold = window - stride
        self.quiet_hold = min(sensor.quiet_hold or self.hold, self.hold)
        self.ends = [*range(self.quiet_hold + stride, windows.cycles, stride), windows.cycles]

        self.everyone = torch.arange(shots, device=device)
        self.predictions = torch.zeros(shots, windows.model.num_observables, dtype=torch.bool, device=device)
        self.converged, self.explained = self.predictions.new_ones(shots), self.predictions.new_ones(shots)
        self.confidence = torch.full((shots,), torch.inf, dtype=torch.float32, device=device)
        self.frontiers = [0] * shots  # each shot's first uncommitted cycle
        self.latest_density: Tensor | None = None
        self._residual, self._first_row, self._seen = self.predictions.new_zeros(shots, 0), 0, 0

    def run(self, detections: Tensor) -> Iterator[Commit]:
        """Takes a whole run, with detectors in order of cycle."""
        for end in self.ends:
            yield from self.advance(detections[:, self.windows.window(self._seen, end).rows], end)

    def advance(self, detections: Tensor, end: int) -> list[Commit]:
        """Takes the detections from the last of `ends` up to this one."""
        self._flip(self.windows.first_rows[self._seen], detections, None)
        self._seen = end
        groups = self._groups(end, self.tracker.observe(detections, end))
        commits = [
            self._decode(self.windows.window(start, end), upto, shots) for (start, upto), shots in groups.items()
        ]
        oldest = self.windows.first_rows[min(self.frontiers, default=0)]
        self._residual, self._first_row = self._residual[:, oldest - self._first_row :], oldest
        return commits

    def _groups(self, end: int, quiet: Tensor | None) -> dict[tuple[int, int], Tensor | None]:
        """The shots that commit each range of cycles. A quiet shot holds less back."""
        shots, last = len(self.frontiers), end == self.windows.cycles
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

    def _decode(self, window: Window, upto: int, members: Tensor | None) -> Commit:
        windows, chosen = self.windows, slice(None) if members is None else members
        problem = windows.shared("problem", window, lambda: windows.problem_parts(window), Problem)
        syndromes = self._residual[chosen, window.rows.start - self._first_row : window.rows.stop - self._first_row]
        view = View(
            window, upto, members, syndromes, functools.partial(self._ratios, problem.graph), self.engine.backend
        )
        final, priors = windows.window(window.start, upto), self.tracker.priors(view)
        committed = final.columns.stop - final.columns.start
        needs_corrections = self.keeps_corrections or upto < windows.cycles
        outcome = self.engine.solve(problem, syndromes, priors, committed if needs_corrections else None)
        strengths = self.tracker.conclude(
            view, lambda: view.believe(syndromes, priors) if outcome.llrs is None else outcome.llrs
        )

        corrections, flips = syndromes[:, :0], outcome.flips
        if outcome.corrections is not None:
            corrections = outcome.corrections[:, :committed]
            effects = windows.shared("effects", final, lambda: (windows.effects(final),), TannerGraph)
            flips, detections = parities(effects, corrections).tensor_split([self.predictions.shape[1]], dim=1)
            self._flip(window.rows.start, detections, members)
        assert flips is not None
        self.predictions[chosen] ^= flips
        self.converged[chosen] &= outcome.converged
        self.explained[chosen] &= outcome.explained
        if outcome.confidence is not None:
            self.confidence[chosen] = _joint_confidence(self.confidence[chosen], outcome.confidence)
        parts = self.everyone[chosen], slice(window.start, upto), final.columns, corrections
        if strengths is None or not self.keeps_estimates:
            return Commit(*parts, None)
        estimates = strengths().permute(1, 3, 0, 2)
        if self.latest_density is None:
            self.latest_density = estimates.new_full((len(self.frontiers), estimates.shape[3]), torch.nan)
        self.latest_density[chosen] = estimates[0, :, -1]
        density, *others = estimates[:, :, : upto - window.start]
        commit = Commit(*parts, density)
        commit.noise = dict(zip(self.kinds[1:], others, strict=True))
        return commit

    def _ratios(self, graph: TannerGraph, syndromes: Tensor, priors: Tensor) -> Tensor:
        return self.engine.believe(graph, syndromes, priors).llrs

    def _flip(self, first_row: int, bits: Tensor, members: Tensor | None) -> None:
        first = first_row - self._first_row
        if (missing := first + bits.shape[1] - self._residual.shape[1]) > 0:
            self._residual = torch.cat([self._residual, self._residual.new_zeros(len(self._residual), missing)], dim=1)
        self._residual[slice(None) if members is None else members, first : first + bits.shape[1]] ^= bits


def _joint_confidence(first: Tensor, second: Tensor) -> Tensor:
    """Two windows are right together unless exactly one is wrong. Float64 hides how the batch's width rounds."""
    a, b = (torch.exp(-each.double()) for each in (first, second))
    return ((1 + a * b) / (a + b)).log().float().clamp(min=0)
