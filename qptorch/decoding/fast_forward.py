"""The window loop's steps in C++, for as long as no shot raises the alarm: native/runs/quiet_windows.hpp."""

from typing import Any

from qptorch.base import native
from qptorch.decoding.engine import Engine, effects_of, matrices_of
from qptorch.solvers.interface import Problem
from qptorch.solvers.kernels.cpp import NativeKernels


class FastForward:
    """Makes the native objects of each window once."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._steps = engine, dict[tuple, tuple[Any, int, int]]()

    def __reduce__(self) -> tuple[type, tuple]:
        return FastForward, (self._engine,)

    def steps(self, frontiers: list[int], ends: list[int], wants_confidence: bool) -> tuple[list[Any], int]:
        """Windows that commit from each frontier to the next, and the rows from the first that they may touch."""
        steps, row, rows = [], 0, 0
        for start, upto, end in zip(frontiers, frontiers[1:], ends, strict=False):
            shift = self._engine.timeline.shift(end).cycles
            if (key := (start - shift, end - shift, upto - shift, wants_confidence)) not in self._steps:
                self._steps[key] = self._step(*key)
            step, committed, touched = self._steps[key]
            steps.append(step)
            row, rows = row + committed, max(rows, row + touched)
        return steps, rows

    def _step(self, start: int, end: int, upto: int, wants_confidence: bool) -> tuple[Any, int, int]:
        timeline, sensor, solver, hardware, *_ = self._engine
        windows, module = timeline.windows, native.kernels()
        assert module is not None
        window, final = windows.window(start, end), windows.window(start, upto)
        effects, alarm = effects_of(windows, final), sensor.compiled_alarm(end)
        tiers = solver.compiled(Problem(matrices_of(windows, window), hardware, effects.variables, wants_confidence))
        rows, committed = window.rows.stop - window.rows.start, final.rows.stop - final.rows.start
        step = module.QuietWindow(
            tiers.for_shared(sensor.quiet_sensor.within(window))[1], NativeKernels(effects, module).compiled(),
            committed, alarm, rows - alarm.detectors if alarm else 0,
        )  # fmt: skip
        return step, committed, max(rows, effects.checks - timeline.model.num_observables)
