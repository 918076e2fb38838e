"""A run as its head, a few turns of each long loop, and its tail. Any number of turns can be had from those."""

import contextlib
import copy
import functools
from collections.abc import Callable, Sequence

import numpy as np
import stim

from qptorch.base import limits
from qptorch.base.errors import InputError
from qptorch.circuits.error_models import circuit_error_model
from qptorch.circuits.faults import Faults, Origin
from qptorch.circuits.loading import require_decodable_size
from qptorch.circuits.loops import Loop, find_loops, looks_back_past, with_fewer_turns
from qptorch.circuits.periods import Period, find_period, with_more_periods
from qptorch.circuits.schedule import Schedule
from qptorch.circuits.tracing import trace


class Folded:
    """`short` is the run with few turns. A run with no long loop, or one that has no period, is kept whole in it."""

    def __init__(self, origin: Origin, schedule_of: Callable[[stim.Circuit], Schedule] | None) -> None:
        self.origin, self._schedule_of = origin, schedule_of
        self._programs = [program for program in origin[:2] if program is not None]
        limits.require_within(
            "the number of detectors", self._programs[0].num_detectors, limits.FOLDED_DETECTORS, "split the run"
        )
        self._loops: list[Loop] = find_loops(self._programs)
        self.periods: list[Period] = []
        if not self._fold():
            self._loops, self.short = [], self._traced(self._programs)

    def _fold(self) -> bool:
        circuit, loops = self.origin.circuit, self._loops
        if not loops or (circuit is not None and looks_back_past(circuit, loops)):
            return False
        with contextlib.suppress(InputError):  # the whole run has the same fault, and names its place rightly
            self.short = short = self._traced(self._shortened([loop.spare_turns for loop in loops]))
            periods = [period for loop in loops if (period := find_period(short.traced, short.schedule, loop))]
            removed = sum(loop.spare_turns * loop.turn_detectors for loop in loops)
            if len(periods) == len(loops) and short.num_detectors + removed == self._programs[0].num_detectors:
                self.periods = periods
        return bool(self.periods)

    def _shortened(self, removed_turns: Sequence[int]) -> list:
        return [with_fewer_turns(each, which, self._loops, removed_turns) for which, each in enumerate(self._programs)]

    def _traced(self, programs: Sequence) -> Faults:
        first, noise, schedule = programs[0], programs[-1], None
        if self._schedule_of:
            schedule = self._schedule_of(first)
            own_noise = circuit_error_model(first if noise is first else first.without_noise())
            noise = own_noise if noise is first else noise
        if self.origin.error_model is not None:
            require_decodable_size(noise)
        traced = trace(noise, schedule, (first.num_detectors, first.num_observables))
        return Faults(self.origin, schedule, traced, first.num_observables)

    def total(self, what: str) -> int:
        """The whole run's number of cycles, detectors or mechanisms."""
        spare = sum(period.spare * getattr(period.size, what) for period in self.periods)
        return getattr(self.short, f"num_{what}") + spare

    def unrolled(self, more: Sequence[int]) -> Faults:
        """With so many more of each period than `short` has."""
        if not any(more):
            return self.short
        pairs = list(zip(self.periods, more, strict=True))
        programs = self._shortened([(period.spare - count) * period.turns for period, count in pairs])
        for program in programs:
            require_decodable_size(program)
        schedule, traced = self._schedule_of(programs[0]) if self._schedule_of else None, self.short.traced
        for period, count in reversed(pairs):
            traced = with_more_periods(traced, period, count)
        return Faults(self.origin, schedule, traced, self.short.num_observables)

    def cut_to(self, more: Sequence[int]) -> "Folded":
        """A run that ends up as `unrolled(more)`."""
        cut = copy.copy(self)
        for cached in ("whole", "t_us"):
            vars(cut).pop(cached, None)
        cut.short, cut.periods = self.unrolled(more), []
        return cut

    @functools.cached_property
    def whole(self) -> Faults:
        return self.unrolled([period.spare for period in self.periods])

    @functools.cached_property
    def t_us(self) -> np.ndarray:
        lengths = self.short.timed_schedule().cycle_us
        limits.require_within(
            "the byte size of the cycles' times", 8 * self.total("cycles"), limits.ARRAY_BYTES, "split the run"
        )
        for start, size, _, spare in reversed(self.periods):
            lengths = np.insert(lengths, start.cycles, np.tile(lengths[start.cycles :][: size.cycles], spare))
        return np.cumsum(lengths) - lengths
