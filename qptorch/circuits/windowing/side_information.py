"""Which mechanisms side information speaks of: the errors of the user's model, measurements, and erased qubits."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import stim

from qptorch.base.caching import cached_property
from qptorch.base.errors import InputError
from qptorch.circuits.model.fault_model import FaultModel, faults_of, folded_of
from qptorch.circuits.model.tracing import UNMODELLED, mechanisms_like
from qptorch.circuits.parsing.error_models import circuit_error_model, listed_errors
from qptorch.circuits.windowing.erasures import Erasures, erasure_effects
from qptorch.circuits.windowing.timeline import Timeline
from qptorch.circuits.windowing.windows import Window


class Round(NamedTuple):
    """Some items, no two of which belong to one mechanism."""

    items: np.ndarray
    mechanisms: np.ndarray


def in_rounds(mechanisms: np.ndarray) -> list[Round]:
    """From each item's mechanism, or -1. The first round has an item for every mechanism that has any."""
    items = np.argsort(mechanisms, kind="stable")[np.count_nonzero(mechanisms < 0) :]
    ranks = np.arange(len(items)) - mechanisms[items].searchsorted(mechanisms[items])
    return [Round(own := items[ranks == rank], mechanisms[own]) for rank in range(ranks.max(initial=-1) + 1)]


class Merging(NamedTuple):
    firsts: np.ndarray  # each mechanism's first error
    unlisted: np.ndarray  # the mechanisms that have none
    later: list[Round]


class Readings(NamedTuple):
    mechanisms: np.ndarray  # of each record's being wrong, or -1
    flips: np.ndarray  # the share of that mechanism's background that the circuit gives the record itself
    is_perfect: np.ndarray  # something reads it, and yet the model has no mechanism for it


class SideInformationMap:
    """Cycles and mechanisms are the whole run's. Only the errors need it unrolled."""

    def __init__(self, timeline: Timeline) -> None:
        self.timeline, self.origin = timeline, folded_of(timeline.model).origin
        self._faults = faults_of(timeline.windows.model)
        self._last_merging: tuple[tuple[int, int], tuple[np.ndarray, Merging]] | None = None

    def circuit(self, name: str) -> stim.Circuit:
        if self.origin.circuit is None:
            raise InputError(f"{name} needs the circuit, as an error model has no measurements or qubits")
        return self.origin.circuit

    @cached_property
    def background(self) -> np.ndarray:
        """The priors of the template's mechanisms, to which a sensor adds."""
        return self.timeline.windows.model.priors(parity=True).numpy()

    @cached_property
    def whole_background(self) -> np.ndarray:
        return self.timeline.model.priors(parity=True).numpy()

    @cached_property
    def _errors(self) -> tuple[np.ndarray, np.ndarray]:
        model: FaultModel = self.timeline.model
        effects, (circuit, given, _) = faults_of(model).effects, self.origin
        dem = circuit_error_model(circuit) if given is None and circuit is not None else given
        assert dem is not None
        listed, probabilities = listed_errors(dem, (model.num_detectors, model.num_observables))
        return mechanisms_like(listed, effects), probabilities

    @property
    def error_mechanisms(self) -> np.ndarray:
        return self._errors[0]

    @property
    def error_probabilities(self) -> np.ndarray:
        return self._errors[1]

    @cached_property
    def _error_order(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self.error_mechanisms, kind="stable")
        return order, self.error_mechanisms[order].clip(min=0)

    def errors(self, start: int, end: int) -> np.ndarray:
        """Those that first show in these cycles, in rising order."""
        order, mechanisms = self._error_order
        first, last = mechanisms.searchsorted([self.timeline.first_column(cycle) for cycle in (start, end)])
        return np.sort(order[first : None if end == self.timeline.cycles else last])

    def merging(self, start: int, end: int) -> tuple[np.ndarray, Merging]:
        """The errors of these cycles, and how they make up those cycles' mechanisms."""
        if (known := self._last_merging) and known[0] == (start, end):
            return known[1]
        errors, first = self.errors(start, end), self.timeline.first_column(start)
        firsts, rounds = (
            np.full(self.timeline.first_column(end) - first, -1),
            in_rounds(self.error_mechanisms[errors] - first),
        )
        for items, mechanisms in rounds[:1]:
            firsts[mechanisms] = items
        found = errors, Merging(firsts.clip(min=0), np.flatnonzero(firsts < 0), rounds[1:])
        self._last_merging = (start, end), found
        return found

    def readings(self, start: int, end: int) -> Readings:
        faults, parts = self._faults, []
        assert faults.schedule is not None
        for first, last, shift in self.timeline.pieces(start, end):
            own = slice(*faults.schedule.record_cycles.searchsorted([first, last]))
            codes, flips = faults.traced.misreads[own], faults.schedule.record_flips[own]
            # A model that was given in place of the circuit's noise may have less than the circuit's own flip.
            flips = np.minimum(flips, np.append(faults.background, [0, 0])[codes])
            parts.append((np.where(codes < 0, -1, codes + shift.columns), flips, codes == UNMODELLED))
        return Readings(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def qubits(self) -> list[int]:
        return self._faults.timed_schedule().qubits

    @cached_property
    def _erasure_effects(self) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
        return erasure_effects(self._faults.timed_schedule(), self._faults.traced)

    def erasures(self, window: Window) -> Erasures:
        """For a window of the template."""
        windows = self.timeline.windows

        def parts() -> tuple:
            return *(windows.local(each, window) for each in self._erasure_effects), windows.checks(window)

        return windows.shared("erasures", window, parts, Erasures)
