"""A check matrix and its observables, with the forms of them that solvers share."""

from typing import Any

import numpy as np
import scipy.sparse

from qptorch.base.caching import cached_property
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.sectors import SplitModel
from qptorch.solvers.trellis import Trellis


class Matrices:
    """In a window, `cut_off` marks the variables that also flip later checks.

    `place` is the whole run's matrices and the window's rows in them. A window alone may split in several ways.
    """

    def __init__(
        self, checks: Any, observables: Any = None, cut_off: np.ndarray | None = None, place: tuple | None = None
    ) -> None:
        self.graph, self._place = TannerGraph(checks), place
        nothing = scipy.sparse.csr_array((0, self.graph.variables))
        self.observables = TannerGraph(nothing if observables is None else observables)
        self.is_window = cut_off is not None
        self.cut_off = cut_off if cut_off is not None and cut_off.any() else None

    @cached_property
    def split(self) -> SplitModel:
        hint = self._place[0].split.sides[self._place[1]] if self._place else None
        return SplitModel(self.graph, self.observables, self.cut_off, hint=hint)

    @cached_property
    def whole(self) -> SplitModel:
        return SplitModel(self.graph, self.observables, self.cut_off, whole=True)

    @cached_property
    def by_observable(self) -> list["Matrices"]:
        """The same, with one observable each."""
        rows, parts = self.observables.matrix, []
        for index in range(rows.shape[0]):
            place = self._place and (self._place[0].by_observable[index], self._place[1])
            parts.append(own := Matrices(self.graph.matrix, rows[[index]], self.cut_off, place))
            own.graph, own.is_window = self.graph, self.is_window
        return parts

    @cached_property
    def trellis(self) -> Trellis | None:
        """For a small whole run with observables."""
        is_apt = self.observables.edges and not self.is_window
        return Trellis.if_small(self.graph, self.observables) if is_apt else None
