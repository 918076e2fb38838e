"""The native route for shots that keep fixed priors: no Python for each shot, or for each window."""

import hashlib
from types import ModuleType
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from qptorch.base import limits, native
from qptorch.base.tensors import CPU
from qptorch.circuits.windowing.timeline import Timeline
from qptorch.circuits.windowing.windows import Window, Windows
from qptorch.sensors.interface import QuietSensor, Sensor
from qptorch.solvers.bp_osd import Engine
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.kernels.cpp import NativeKernels
from qptorch.solvers.matrices import Problem
from qptorch.solvers.settings import TieredSettings
from qptorch.solvers.tiered import Tiers
from qptorch.solvers.trellis import MOST_CHECKS

# A batch holds about so many faults, which take a second or less. Off a graph each costs so much more.
_BATCH_FAULTS, _HYPERGRAPH_COST, _LARGEST_BATCH = 1 << 19, 32, 1 << 16


def problem_of(windows: Windows, window: Window) -> Problem:
    def build(*parts: Any) -> Problem:
        whole = windows.window(0, windows.cycles)
        has_place = window != whole and whole.rows.stop <= limits.WINDOW_DETECTORS
        return Problem(*parts, (problem_of(windows, whole), window.rows)) if has_place else Problem(*parts)

    return windows.shared("problem", window, lambda: windows.problem_parts(window), build)


def effects_of(windows: Windows, window: Window) -> TannerGraph:
    return windows.shared("effects", window, lambda: (windows.effects(window),), TannerGraph)


class QuietRoute:
    """Makes the native objects of each window once."""

    @classmethod
    def if_open(cls, windows: Windows, sensor: Sensor, engine: Engine, device: torch.device) -> Self | None:
        module, settings = native.kernels(), engine.settings
        if not (module and engine.backend == "native" and device == CPU and isinstance(settings, TieredSettings)):
            return None
        if not isinstance(sensor, QuietSensor):
            return None
        whole, tiers = windows.window(0, windows.cycles), Tiers(settings, "native", 1, None, False)
        if whole.rows.stop <= MOST_CHECKS and tiers.trellis_of(problem_of(windows, whole)):
            return None
        priors = sensor.quiet_priors(whole)
        is_open = priors is not None and priors.numpy().max(initial=0) <= 0.5
        return cls(windows, sensor, settings, module) if is_open else None

    def __init__(self, windows: Windows, sensor: Any, settings: TieredSettings, module: ModuleType) -> None:
        self.windows, self.sensor, self.settings, self.module = windows, sensor, settings, module
        self._solvers: dict[tuple, Any] = {}
        self._steps: dict[tuple, tuple[Any, int, int]] = {}

    def __reduce__(self) -> tuple[Any, tuple]:
        return self.if_open, (self.windows, self.sensor, Engine(self.settings, "native"), CPU)

    def solver(self, window: Window, committed: int | None, gives_confidence: bool) -> Any:
        place = window.start, window.end, committed, gives_confidence
        if place not in self._solvers:
            problem, priors = problem_of(self.windows, window), self.sensor.quiet_priors(window)
            content = problem, hashlib.blake2b(priors.numpy().tobytes()).digest(), committed, gives_confidence
            if content not in self._solvers:
                tiers = Tiers(self.settings, "native", 1, committed, gives_confidence)
                self._solvers[content] = tiers.fixed(problem, priors)
            self._solvers[place] = self._solvers[content]
        return self._solvers[place]

    def steps(
        self, timeline: Timeline, frontiers: list[int], ends: list[int], gives_confidence: bool
    ) -> tuple[list[Any], int]:
        """Windows that commit from each frontier to the next, and the rows from the first that they may touch."""
        steps, row, rows = [], 0, 0
        for start, upto, end in zip(frontiers, frontiers[1:], ends, strict=False):
            shift = timeline.shift(end).cycles
            step, committed, touched = self._step(start - shift, end - shift, upto - shift, gives_confidence)
            steps.append(step)
            row, rows = row + committed, max(rows, row + touched)
        return steps, rows

    def _step(self, start: int, end: int, upto: int, gives_confidence: bool) -> tuple[Any, int, int]:
        if (key := (start, end, upto, gives_confidence)) not in self._steps:
            window, final = self.windows.window(start, end), self.windows.window(start, upto)
            solver = self.solver(window, final.columns.stop - final.columns.start, gives_confidence)
            effects, alarm = effects_of(self.windows, final), self.sensor.compiled_alarm(end)
            rows = window.rows.stop - window.rows.start
            parts = NativeKernels(effects, self.module).compiled(), final.rows.stop - final.rows.start
            step = self.module.QuietWindow(solver, *parts, alarm, rows - alarm.detectors if alarm else 0)
            self._steps[key] = step, parts[1], max(rows, effects.checks - self.windows.model.num_observables)
        return self._steps[key]

    def batch_shots(self, window: Window) -> int:
        faults = float(self.sensor.quiet_priors(window).numpy().sum()) + 1
        cost = 1 if problem_of(self.windows, window).split.is_graphlike else _HYPERGRAPH_COST
        return min(int(_BATCH_FAULTS / faults / cost), _LARGEST_BATCH)

    def struck(self, detections: np.ndarray) -> Tensor | None:
        """Which shots of a whole run raise the alarm, if any do."""
        if not (alarm := self.sensor.compiled_alarm(self.windows.cycles)):
            return None
        raised = np.empty(len(detections), bool)
        alarm.test(detections, raised)
        return torch.from_numpy(raised) if raised.any() else None
