"""Warnings of what a decoder would get wrong in silence: windows that hold too little back, and priors out of range."""

import warnings

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.special
import torch

from qptorch.base.tensors import CPU
from qptorch.circuits.windows import Window, Windows
from qptorch.decoding.quiet import problem_of
from qptorch.solvers.confidence import HORIZON
from qptorch.solvers.engine import Engine
from qptorch.solvers.settings import TieredSettings

_CHECKED_WINDOWS = 3
_LEAST_COST = 1e-6  # SciPy takes an edge of no length for none


def crossing_cost(windows: Windows, held: Window, priors: np.ndarray) -> float:
    """In nats, up to the horizon: the cheapest chain of errors from the first of these cycles to beyond the last."""
    checks, _, leaves = windows.problem_parts(held)
    costs = np.abs(scipy.special.logit(priors[held.columns])).clip(_LEAST_COST, HORIZON)
    steps = scipy.sparse.block_array([[None, checks * costs], [checks.T * _LEAST_COST, None]], format="csr")
    first = np.arange(windows.first_rows[held.start + 1] - held.rows.start)
    distances = scipy.sparse.csgraph.dijkstra(steps, indices=first, min_only=True, limit=HORIZON)
    return float(distances[checks.shape[0] :][leaves].min(initial=HORIZON))


def quiet_confidence(windows: Windows, window: Window, priors: np.ndarray, engine: Engine) -> float:
    """Of a window in which nothing fires, which is about the cost of its cheapest logical error."""
    own = torch.from_numpy(np.minimum(priors, 1 - priors)[None, window.columns])
    nothing = torch.zeros(1, window.rows.stop - window.rows.start, dtype=torch.bool, device=CPU)
    engine = engine._replace(settings=TieredSettings(), gives_confidence=True).off_device()
    confidence = engine.solve(problem_of(windows, window), nothing, own, own.shape[1]).confidence
    assert confidence is not None
    return float(confidence)
