"""All that the window loop works with, and the matrices of its windows."""

from typing import Any, NamedTuple

from qptorch.base import limits
from qptorch.circuits.windowing.timeline import Timeline
from qptorch.circuits.windowing.windows import Window, Windows
from qptorch.sensors.interface import Sensor
from qptorch.solvers.cache import CachedSolver
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.interface import Hardware
from qptorch.solvers.matrices import Matrices


class Wanted(NamedTuple):
    corrections: bool = False
    density: bool = False
    confidence: bool = False
    noise: bool = True  # the other kinds, beside the density
    observable_confidence: bool = False


class Engine(NamedTuple):
    timeline: Timeline
    sensor: Sensor
    solver: CachedSolver
    hardware: Hardware
    window: int
    stride: int

    @property
    def quiet_hold(self) -> int:
        """The cycles that a shot without an alarm leaves uncommitted."""
        return min(self.sensor.quiet_hold or self.window, self.window - self.stride)

    @property
    def has_one_window(self) -> bool:
        return self.stride + self.quiet_hold >= self.timeline.cycles


def matrices_of(windows: Windows, window: Window) -> Matrices:
    def build(checks: Any, observables: Any, cut_off: Any = None) -> Matrices:
        whole = windows.window(0, windows.cycles)
        has_place = window != whole and whole.rows.stop <= limits.WINDOW_DETECTORS
        return Matrices(checks, observables, cut_off, (matrices_of(windows, whole), window.rows) if has_place else None)

    return windows.shared("matrices", window, lambda: windows.problem_parts(window), build)


def effects_of(windows: Windows, window: Window) -> TannerGraph:
    return windows.shared("effects", window, lambda: (windows.effects(window),), TannerGraph)
