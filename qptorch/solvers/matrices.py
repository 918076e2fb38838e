"""What a solver is asked, and what it answers."""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from torch import Tensor

from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.sectors import SplitModel
from qptorch.solvers.trellis import Trellis


class Problem:
    """A check matrix and its observables. In a window, `cut_off` marks the variables that also flip later checks.

    `place` is the whole run's problem and the window's rows in it. A window alone may split in several ways.
    """

    def __init__(
        self, checks: Any, observables: Any = None, cut_off: np.ndarray | None = None, place: tuple | None = None
    ) -> None:
        self.graph, self._place = TannerGraph(checks), place
        nothing = scipy.sparse.csr_array((0, self.graph.variables))
        self.observables = TannerGraph(nothing if observables is None else observables)
        self.is_window = cut_off is not None
        self.cut_off = cut_off if cut_off is not None and cut_off.any() else None

    @functools.cached_property
    def split(self) -> SplitModel:
        hint = self._place and self._place[0].split.sides[self._place[1]]
        return SplitModel(self.graph, self.observables, self.cut_off, hint=hint)

    @functools.cached_property
    def whole(self) -> SplitModel:
        return SplitModel(self.graph, self.observables, self.cut_off, whole=True)

    @functools.cached_property
    def trellis(self) -> Trellis | None:
        """For a small whole run with observables."""
        is_apt = self.observables.edges and not self.is_window
        return Trellis.if_small(self.graph, self.observables) if is_apt else None


class Outcome(NamedTuple):
    """A solver gives `corrections`, unless it was told that `flips` will do."""

    converged: Tensor  # bool [shots]
    explained: Tensor  # bool [shots]
    corrections: Tensor | None = None  # bool [shots, variables]
    flips: Tensor | None = None  # bool [shots, observables]
    llrs: Tensor | None = None  # float32 [shots, variables], where BP ran on the whole graph
    confidence: Tensor | None = None  # float32 [shots]: the log-odds that the observables are right
