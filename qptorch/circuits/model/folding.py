"""A run as its head, a few turns of each long loop, and its tail. Any number of turns can be had from those."""

import contextlib
import copy
from collections.abc import Callable, Sequence

import numpy as np
import stim

from qptorch.base import limits
from qptorch.base.caching import cached_property
from qptorch.base.errors import InputError
from qptorch.circuits.model.faults import Faults, Origin
from qptorch.circuits.model.periods import Period, find_period, with_more_periods
from qptorch.circuits.model.tracing import trace
from qptorch.circuits.parsing.error_models import circuit_error_model
from qptorch.circuits.parsing.loading import require_decodable_size
from qptorch.circuits.parsing.loops import MIDDLE_TURNS, Loop, find_loops, looks_back_past, with_fewer_turns
from qptorch.circuits.parsing.schedule import Schedule
from qptorch.physics.chip import Chip, ChipSettings


class Folded:
    """`short` is the run with few turns. A run with no long loop, or one that has no period, is kept whole in it."""

    def __init__(
        self, origin: Origin, schedule_of: Callable[..., Schedule] | None, chip: ChipSettings | None = None
    ) -> None:
        self.origin, self._schedule_of, self._chip = origin, schedule_of, chip or ChipSettings()
        self._programs = [program for program in origin[:2] if program is not None]
        limits.require_within(
            "the number of detectors", self._programs[0].num_detectors, limits.FOLDED_DETECTORS, "split the run"
        )
        self._loops: list[Loop] = find_loops(self._programs)
        self.periods: list[Period] = []
        self.has_repeated_undetectable_errors = False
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
                self.periods = periods if self._count_undetectable_errors() else []
        return bool(self.periods)

    def _count_undetectable_errors(self) -> bool:
        """Every repeat's copy of one is the same mechanism, so `short` gets the whole run's probability for it."""
        own, turns = self.short.undetectable, [loop.spare_turns for loop in self._loops]
        probabilities = self.short.background[own]
        if not probabilities.any():
            return True
        longer = []
        for index in range(len(turns)):
            run = self._traced(self._shortened([x - MIDDLE_TURNS * (i == index) for i, x in enumerate(turns)]))
            if len(run.undetectable) != len(own):
                return False
            longer.append(run.background[run.undetectable])
        self.short.background[own] = _extended(
            probabilities, np.array(longer), np.array(turns)[:, None] // MIDDLE_TURNS
        )
        self.has_repeated_undetectable_errors = not np.allclose(self.short.background[own], probabilities, 1e-9, 0)
        return True

    def _shortened(self, removed_turns: Sequence[int]) -> list:
        return [with_fewer_turns(each, which, self._loops, removed_turns) for which, each in enumerate(self._programs)]

    def _traced(self, programs: Sequence) -> Faults:
        first, noise, schedule = programs[0], programs[-1], None
        if self._schedule_of:
            schedule = self._schedule_of(first)
            noise = circuit_error_model(first) if noise is first else noise
        if self.origin.error_model is not None:
            require_decodable_size(noise)
        traced = trace(noise, schedule, (first.num_detectors, first.num_observables))
        return Faults(self.origin, schedule, traced, first.num_observables)

    def detector_number(self, in_short: int) -> int:
        """In the whole run."""
        return in_short + sum(x.spare * x.size.detectors for x in self.periods if x.start.detectors <= in_short)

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
        schedule = self._schedule_of(programs[0], like=self.short.schedule) if self._schedule_of else None
        traced = self.short.traced
        for period, count in reversed(pairs):
            traced = with_more_periods(traced, period, count)
        return Faults(self.origin, schedule, traced, self.short.num_observables)

    def with_error_model(self, dem: stim.DetectorErrorModel) -> "Folded":
        transmon = self.origin.transmon.model_copy(update={"baseline_t1_us": None})
        return Folded(Origin(self.origin.circuit, dem, transmon), self._schedule_of, self._chip)

    def cut_to(self, more: Sequence[int]) -> "Folded":
        """A run that ends up as `unrolled(more)`."""
        cut = copy.copy(self)
        for cached in ("whole", "t_us"):
            vars(cut).pop(cached, None)
        cut.short, cut.periods = self.unrolled(more), []
        return cut

    @cached_property
    def chip(self) -> Chip:
        return Chip.under(self.short.timed_schedule().xy_mm, self._chip, self.origin.transmon)

    @cached_property
    def whole(self) -> Faults:
        return self.unrolled([period.spare for period in self.periods])

    @cached_property
    def t_us(self) -> np.ndarray:
        lengths = self.short.timed_schedule().cycle_us
        limits.require_within(
            "the byte size of the cycles' times", 8 * self.total("cycles"), limits.ARRAY_BYTES, "split the run"
        )
        for start, size, _, spare in reversed(self.periods):
            lengths = np.insert(lengths, start.cycles, np.tile(lengths[start.cycles :][: size.cycles], spare))
        return np.cumsum(lengths) - lengths


def _extended(probabilities: np.ndarray, longer: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """`longer` [loops, mechanisms] has them after one more step of each loop. This gives them after `steps`."""
    first, later = (
        -np.log1p(-2 * np.minimum(each, 1 - each).clip(max=0.5 - 1e-16)) for each in (probabilities, longer)
    )
    unlikely = -np.expm1(-first - ((later - first).clip(min=0) * steps).sum(0)) / 2
    inversions = (probabilities > 0.5) + (((longer > 0.5) != (probabilities > 0.5)) * steps).sum(0)
    return np.where(inversions % 2, 1 - unlikely, unlikely)
