"""A survey that chooses between direct sampling and splitting, and then any number of independent repeats."""

import math
from typing import NamedTuple

import numpy as np

from qptorch.rare.descent import Descent, descend, sample_failures
from qptorch.rare.fault_sets import FaultSets
from qptorch.rare.judge import Judge
from qptorch.rare.levels import Levels
from qptorch.rare.light import KnownSets
from qptorch.rare.repeats import LEAST_REPEATS, Repeat

# Splitting takes 100,000 decodes or more. With so many failures in so many shots, direct sampling takes about as few.
_PILOT_SHOTS, _PILOT_FAILURES = 20_000, 4
_PILOT_SHARE = 0.2  # of a budget
_DIRECT_FAILURES = 20  # in a repeat; two give an interval within a factor of 2
_TOP_RATES = 0.05, 0.2  # lower wastes shots to find failures, and higher adds levels near the threshold, which are dear
_TOP_SHOTS, _RISE, _FALL = 192, 1.5, 1.15
_CHECK_BELOW, _CHECK_FAILURES = 6, 15  # the check is at a rate so much below the top's, with so many in a repeat
FIRST_POPULATION = 128  # it doubles with each round of repeats


class Sample(NamedTuple):
    noise: float  # as a multiple of the target's
    shots: int
    failures: int

    @property
    def rate(self) -> float:
        return self.failures / max(self.shots, 1)


class Estimator:
    """Everything follows from the entropy, so any process can run any repeat."""

    def __init__(self, judge: Judge, entropy: int) -> None:
        self.judge, self._entropy = judge, entropy
        self.pilot, self.samples = Sample(1, 0, 0), list[Sample]()
        self.levels: Levels | None = None  # unless it splits
        self.known: KnownSets | None = None
        self.descents: list[Descent] = []
        self.failing = FaultSets.listed([])  # the latest that were met at the target
        self.can_fail, self.surveyed = True, 0  # the decodes of the survey

    def rng(self, purpose: str | int) -> np.random.Generator:
        return np.random.default_rng([self._entropy, *str(purpose).encode()])

    def survey(self) -> None:
        judge, rng = self.judge, self.rng("survey")
        if not judge.means.any():
            self.can_fail = False
            return
        while (
            self.pilot.failures < _PILOT_FAILURES
            and self.pilot.shots < _PILOT_SHOTS
            and judge.share_spent < _PILOT_SHARE
        ):
            shots = int(
                min(max(self.pilot.shots, 128), _PILOT_SHOTS - self.pilot.shots, _PILOT_SHARE * judge.decodes_left + 1)
            )
            self.failing = self.failing.followed_by(sample_failures(judge, judge.means, shots, rng))
            self.pilot = Sample(1, self.pilot.shots + shots, self.failing.size)
        if self.pilot.failures < _PILOT_FAILURES:
            self._find_top(rng)
        if self.levels:
            self._find_check(self.levels, rng)
            self.known = KnownSets(judge, rng)
        self.surveyed = judge.decodes

    def _sample(self, levels: Levels, height: float, shots: int, rng: np.random.Generator) -> Sample:
        self.samples.append(
            Sample(levels.noise(height), shots, sample_failures(self.judge, levels.means(height), shots, rng).size)
        )
        return self.samples[-1]

    def _find_top(self, rng: np.random.Generator) -> None:
        scale, (least, most) = max(_RISE, _TOP_RATES[0] / self.judge.means.sum()), _TOP_RATES
        while (top := self._sample(levels := Levels(self.judge, scale), 1, _TOP_SHOTS, rng)).rate < least:
            if levels.is_saturated:
                break
            scale *= _RISE
        while top.rate > most and (scale := scale / _FALL) > 1:
            if (lower := self._sample(lower_levels := Levels(self.judge, scale), 1, _TOP_SHOTS, rng)).rate < least:
                break
            top, levels = lower, lower_levels
        self.can_fail, self._top = bool(top.failures or self.pilot.failures), top
        self.levels = levels if top.failures else None

    def _find_check(self, levels: Levels, rng: np.random.Generator) -> None:
        height, rate, wanted = 1.0, self._top.rate, self._top.rate / _CHECK_BELOW
        while rate > wanted and height > 0:
            height = max(height - math.log(_FALL**1.5) / max(math.log(self._top.noise), 0.1), 0)
            rate = self._sample(levels, height, math.ceil(5 / wanted), rng).rate
        self.check = height, math.ceil(_CHECK_FAILURES / max(rate, wanted / 3))

    def repeat(self, index: int) -> Repeat:
        judge, rng, before = self.judge, self.rng(index), self.judge.decodes
        if self.levels is None or self.known is None:
            wanted = _DIRECT_FAILURES / self.pilot.rate if self.pilot.failures else _PILOT_SHOTS
            shots = int(max(min(wanted * 2 ** (index // LEAST_REPEATS), judge.decodes_left), 1))
            failing = sample_failures(judge, judge.means, shots, rng)
            self.failing = failing if failing.size else self.failing
            return Repeat(judge.decodes - before, shots, failing.size)
        population, (height, shots) = FIRST_POPULATION << index // LEAST_REPEATS, self.check
        descent = descend(self.levels, self._top.rate, population, rng)
        failures = sample_failures(judge, self.levels.means(height), shots, rng).size
        known, known_variance = self.known.rate(population, rng)
        on_ladder, is_known = math.exp(descent.log_rates[-1]), self.known.copies_in(descent.failing) > 0
        unknown = on_ladder * (1 - is_known.mean())
        variance = unknown**2 * descent.variance + on_ladder**2 * is_known.var() / population + known_variance
        self.failing = descent.failing
        self.descents.append(descent._replace(failing=descent.failing.take(np.arange(0))))
        return Repeat(
            judge.decodes - before, shots, failures, population,
            rate=known + unknown,
            precision=1 / (1 + variance / (known + unknown or 1) ** 2),
            foretold=descent.rate_at(height),
            known=known,
            known_on_ladder=on_ladder - unknown,
            acceptance=descent.least_acceptance,
        )  # fmt: skip
