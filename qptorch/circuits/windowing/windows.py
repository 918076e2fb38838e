"""A fault model cut into windows of cycles. Windows that are alike, as interior ones are, share their matrices."""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from qptorch.circuits.model.fault_model import FaultModel, faults_of
from qptorch.circuits.model.priors import PriorMap


class Window(NamedTuple):
    """Cycles [start, end): their detectors, and the mechanisms that first show in them."""

    start: int
    end: int
    rows: slice  # detectors, in order of cycle
    columns: slice

    @property
    def site_start(self) -> int:
        """A fault late in one cycle shows in the next, so priors reach one cycle further back."""
        return max(self.start - 1, 0)


class Windows:
    def __init__(self, model: FaultModel) -> None:
        self.model, self.cycles = model, model.num_cycles
        faults, edges = faults_of(model), np.arange(self.cycles + 1)
        self.detector_order = np.argsort(faults.detector_cycles, kind="stable")
        self.is_in_order = not (np.diff(self.detector_order) < 0).any()
        self.first_rows: list[int] = np.searchsorted(faults.detector_cycles[self.detector_order], edges).tolist()
        self.first_columns: list[int] = np.searchsorted(faults.first_cycles, edges).tolist()
        rows = slice(model.num_detectors) if self.is_in_order else self.detector_order
        self._detectors, self._observables = faults.effects[rows], faults.effects[model.num_detectors :]
        self._detectors.sort_indices()
        self._by_place: dict[tuple[str, int, int], Any] = {}
        self._by_content: dict[bytes, Any] = {}

    def __reduce__(self) -> tuple[type, tuple[FaultModel]]:
        return Windows, (self.model,)

    def window(self, start: int, end: int) -> Window:
        rows, columns = (slice(firsts[start], firsts[end]) for firsts in (self.first_rows, self.first_columns))
        return Window(start, end, rows, columns)

    def inherited_rows(self, window: Window) -> int:
        """How many of its first detectors the faults before it also reach."""
        return self.first_rows[window.start + 1] - window.rows.start if window.start else 0

    def edges(self, window: Window) -> int:
        return int(self._detectors.indptr[window.columns.stop] - self._detectors.indptr[window.columns.start])

    def largest(self, cycles: int) -> Window:
        """The window of that length with the most edges."""
        edges = self._detectors.indptr[self.first_columns]
        start = int((edges[cycles:] - edges[:-cycles]).argmax())
        return self.window(start, start + cycles)

    def shared(self, kind: str, window: Window, parts: Callable[[], tuple], build: Callable[..., Any]) -> Any:
        """build(*parts()), made once for all windows whose parts are equal."""
        place = kind, window.start, window.end
        if place not in self._by_place:
            arguments = parts()
            content = kind.encode() if window.end - window.start == self.cycles else _digest(kind, *arguments)
            if content not in self._by_content:
                self._by_content.setdefault(content, build(*arguments))  # threads may race; the first wins
            self._by_place[place] = self._by_content[content]
        return self._by_place[place]

    def share_with(self, other: "Windows") -> None:
        """From now on, what is `shared` is the other's. Both must be of equal models."""
        self._by_place, self._by_content = other._by_place, other._by_content

    def checks(self, window: Window) -> scipy.sparse.csc_array:
        return self._detectors[window.rows, window.columns]

    def observables(self, window: Window) -> scipy.sparse.csc_array:
        return self._observables[:, window.columns]

    def problem_parts(self, window: Window) -> tuple:
        """Its checks, its observables and, short of the whole run, which of its mechanisms flip later detectors too."""
        checks = self.checks(window)
        if window.end - window.start == self.cycles:
            return checks, self.observables(window)
        weights = np.diff(self._detectors.indptr[window.columns.start : window.columns.stop + 1])
        return checks, self.observables(window), np.diff(checks.indptr) < weights

    def effects(self, window: Window) -> scipy.sparse.csc_array:
        """The observables, then every detector that the window's mechanisms reach, from the window's first."""
        detectors = self._detectors[:, window.columns]
        reach = detectors.indices.max(initial=window.rows.start - 1) + 1
        return scipy.sparse.vstack([self.observables(window), detectors[window.rows.start : reach]], "csc")

    def prior_map(self, window: Window) -> PriorMap:
        """Over the sites of cycles [site_start, end). A fault outside them counts in the nearest."""
        model = self.model

        def build(phi: Any, background: np.ndarray) -> PriorMap:
            return PriorMap(phi, background, faults_of(model).durations_us, faults_of(model).transmon)

        return self.shared("priors", window, lambda: self._prior_parts(window), build)

    def _prior_parts(self, window: Window) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        faults = faults_of(self.model)
        return self.local(faults.phi, window), faults.background[window.columns].astype(np.float32)

    def local(self, by_cycle: scipy.sparse.csr_array, window: Window) -> scipy.sparse.csr_array:
        """The window's part of a matrix [mechanisms, cycles x anything], over cycles [site_start, end)."""
        rows = by_cycle[window.columns]
        per_cycle, cycles = rows.shape[1] // self.cycles, window.end - window.site_start
        cycle, within = np.divmod(rows.indices, per_cycle)
        columns = (cycle - window.site_start).clip(0, cycles - 1) * per_cycle + within
        local = scipy.sparse.csr_array((rows.data, columns, rows.indptr), (rows.shape[0], cycles * per_cycle))
        local.sum_duplicates()
        return local


def _digest(*parts: Any) -> bytes:
    digest = hashlib.blake2b()
    for part in parts:
        if scipy.sparse.issparse(part):
            arrays = [part.shape, part.indptr, part.indices, part.data]
        else:  # any other object is shared already, and kept alive by a cache
            arrays = [part if isinstance(part, np.ndarray | str | int) else id(part)]
        for array in map(np.ascontiguousarray, arrays):
            digest.update(str(array.shape).encode() + array.tobytes())
    return digest.digest()
