"""Warnings of what a decoder would get wrong in silence: windows that are too short, and priors out of range."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.special
import torch

from qptorch.base.tensors import CPU
from qptorch.circuits.model.fault_model import folded_of
from qptorch.circuits.windowing.timeline import Timeline
from qptorch.circuits.windowing.windows import Window, Windows
from qptorch.decoding.engine import Engine, matrices_of
from qptorch.solvers.confidence import HORIZON
from qptorch.solvers.interface import SMALLEST_PRIOR, Hardware, Problem
from qptorch.solvers.settings import TieredSettings
from qptorch.solvers.tiered import TieredSolver

_CHECKED_WINDOWS = 3
_LEAST_WEIGHT = 1e-6  # SciPy takes an edge of no length for none
_SAFE_SHARE = 0.8  # of a logical error's weight; heavier buffers do as well as one window in scripts/check_answers.py


def warn_of_tiny_priors(priors: Any, name: str) -> None:
    if ((priors > 0) & (priors < SMALLEST_PRIOR)).any():
        message = f"{name} has probabilities below {SMALLEST_PRIOR:g}, which the solvers do not tell apart"
        warnings.warn(f"{message}; a shot that needs such an error may get a wrong answer", stacklevel=4)


def warn_of_long_detectors(timeline: Timeline, window: int) -> None:
    """Faults that only such a detector would expose are committed before it is seen."""
    if window >= timeline.cycles:
        return
    folded = folded_of(timeline.model)
    if (spans := folded.short.detector_spans).max(initial=0) <= max(window, 2):  # most detectors compare two cycles
        return
    worst, count = int(spans.argmax()), int((spans > window).sum())
    name = folded.detector_number(worst)
    others = ", as do others" if count > 1 else ""
    warnings.warn(
        f"detector D{name} spans {spans[worst]} cycles, which is more than the window of {window}{others}. Expect more "
        f"failures, or use a window of {spans[worst]} cycles at least",
        stacklevel=4,
    )


def warn_of_short_buffer(engine: Engine) -> None:
    """A chain of errors that crosses the uncommitted cycles misleads a window, as a logical error misleads any."""
    timeline, *_, hardware, window, stride = engine
    windows = timeline.windows
    if window >= windows.cycles or not timeline.model.num_observables:
        return
    priors = windows.model.priors(parity=True).numpy()
    for start in np.unique(np.linspace(0, windows.cycles - window - 1, _CHECKED_WINDOWS + 2, dtype=int)[1:-1]).tolist():
        crossing = _crossing_weight(windows, windows.window(start + stride, start + window), priors)
        if crossing < _SAFE_SHARE * HORIZON and crossing < _SAFE_SHARE * (
            logical := _logical_weight(windows, windows.window(start, start + window), priors, hardware)
        ):
            warnings.warn(
                f"a window of {window} with a stride of {stride} is too short for this model: a chain of errors across "
                f"its {window - stride} uncommitted cycles weighs {crossing:.1f} nats, and a logical error about "
                f"{logical:.1f}. Expect more failures, or use a longer window with the same stride",
                stacklevel=4,
            )
            return


def _crossing_weight(windows: Windows, buffer: Window, priors: np.ndarray) -> float:
    """In nats, up to the horizon: the lightest chain of errors from the first of these cycles to beyond the last."""
    if buffer.start == buffer.end:
        return 0.0 if windows.problem_parts(windows.window(buffer.start - 1, buffer.end))[2].any() else HORIZON
    checks, _, leaves = windows.problem_parts(buffer)
    weights = np.abs(scipy.special.logit(priors[buffer.columns])).clip(_LEAST_WEIGHT, HORIZON)
    steps = scipy.sparse.block_array([[None, checks * weights], [checks.T * _LEAST_WEIGHT, None]], format="csr")
    if not len(first := np.arange(windows.first_rows[buffer.start + 1] - buffer.rows.start)):
        return HORIZON
    distances = scipy.sparse.csgraph.dijkstra(steps, indices=first, min_only=True, limit=HORIZON)
    return float(distances[checks.shape[0] :][leaves].min(initial=HORIZON))


def _logical_weight(windows: Windows, window: Window, priors: np.ndarray, hardware: Hardware) -> float:
    """The confidence in a window in which nothing fires."""
    own = torch.from_numpy(np.minimum(priors, 1 - priors)[None, window.columns])
    nothing = torch.zeros(1, window.rows.stop - window.rows.start, dtype=torch.bool, device=CPU)
    solver = TieredSolver(TieredSettings())
    problem = Problem(matrices_of(windows, window), solver.hardware_for_few_shots(hardware), own.shape[1], True)
    confidence = solver.compile(problem)(nothing, own.float()).confidence
    assert confidence is not None
    return float(confidence)
