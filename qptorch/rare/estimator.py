"""A survey that chooses between direct sampling and splitting, and then any number of independent repeats."""

import math
from typing import NamedTuple

import numpy as np
import scipy.special

from qptorch.rare.descent import Descent, descend, sample_failures
from qptorch.rare.fault_sets import FaultSets
from qptorch.rare.known import KnownSets
from qptorch.rare.levels import Levels
from qptorch.rare.oracle import FailureOracle
from qptorch.rare.pruning import pruned
from qptorch.rare.repeats import LEAST_REPEATS, Repeat

# Splitting takes 100,000 decodes or more. With so many failures in so many shots, direct sampling takes about as few.
_PILOT_SHOTS, _PILOT_FAILURES = 20_000, 4
_PILOT_SHARE = 0.2  # of a budget
_DIRECT_FAILURES = 20  # in a repeat; two give an interval within a factor of 2
_TOP_RATES = 0.05, 0.2  # lower wastes shots to find failures, and higher adds levels near the threshold, which are slow
_TOP_SHOTS, _RISE, _FALL = 192, 1.5, 1.15
_CHECK_BELOW, _CHECK_FAILURES = 6, 15  # the check is at a rate so much below the top's, with so many in a repeat
# A ladder is added for known sets that are so much commoner at its top, if they have that share of all such sets.
# The share is small, as they may stand for many more. Memories with one noise level reach a tenth of it.
_HIDDEN_FACTOR, _HIDDEN_SHARE = 20, 1e-4
_SWAMPED = 4  # times the failures of a top that only scales the noise
_CAPS, _CAP_RANGE = 4, 3  # so many caps are tried, and each serves faults within that factor of it
FIRST_POPULATION = 128  # it doubles with each round of repeats


class Sample(NamedTuple):
    noise: float  # as a multiple of the target's
    shots: int
    failures: int

    @property
    def rate(self) -> float:
        return self.failures / max(self.shots, 1)


class Ladder(NamedTuple):
    levels: Levels
    top: Sample

    def log_lifts(self, sets: FaultSets) -> np.ndarray:
        """The logarithm of each set's share of the top's failures, over its probability at the target."""
        return sets.sums(self.levels.climbs) - math.log(self.top.rate)


class Estimator:
    """Everything follows from the entropy, so any process can run any repeat."""

    def __init__(self, oracle: FailureOracle, entropy: int) -> None:
        self.oracle, self._entropy = oracle, entropy
        self.pilot, self.samples = Sample(1, 0, 0), list[Sample]()
        self.ladders: list[Ladder] = []  # none unless it splits; all but the first have a cap
        self.known: KnownSets | None = None
        self.descents: list[Descent] = []
        self.failing = FaultSets.listed([])  # the latest that were met at the target
        self.can_fail, self.surveyed = True, 0  # the decodes of the survey

    @property
    def levels(self) -> Levels | None:
        return self.ladders[0].levels if self.ladders else None

    def rng(self, purpose: str | int) -> np.random.Generator:
        return np.random.default_rng([self._entropy, *str(purpose).encode()])

    def survey(self) -> None:
        oracle, rng = self.oracle, self.rng("survey")
        if not oracle.means.any():
            self.can_fail = False
            return
        while (
            self.pilot.failures < _PILOT_FAILURES
            and self.pilot.shots < _PILOT_SHOTS
            and oracle.share_spent < _PILOT_SHARE
        ):
            shots = int(
                min(max(self.pilot.shots, 128), _PILOT_SHOTS - self.pilot.shots, _PILOT_SHARE * oracle.decodes_left + 1)
            )
            self.failing = self.failing.followed_by(sample_failures(oracle, oracle.means, shots, rng))
            self.pilot = Sample(1, self.pilot.shots + shots, self.failing.size)
        if self.pilot.failures < _PILOT_FAILURES:
            scaled = self._find_top(max(_RISE, _TOP_RATES[0] / oracle.means.sum()), None, rng)
            self.can_fail = bool(scaled.top.failures or self.pilot.failures)
            if scaled.top.failures:
                self.ladders.append(scaled)
                self._find_check(scaled, rng)
                self.known = KnownSets(oracle, rng)
                self._add_plain_ladder(scaled, rng)
                self._add_capped_ladders(self.known, rng)
        self.surveyed = oracle.decodes

    def _sample(self, levels: Levels, height: float, shots: int, rng: np.random.Generator) -> Sample:
        sample = Sample(
            levels.noise(height), shots, sample_failures(self.oracle, levels.means(height), shots, rng).size
        )
        if levels.cap is None:  # others are not on the curve of the rate against the noise
            self.samples.append(sample)
        return sample

    def _find_top(self, scale: float, cap: float | None, rng: np.random.Generator) -> Ladder:
        def tried(scale: float) -> Ladder:
            levels = Levels(self.oracle, scale, cap)
            return Ladder(levels, self._sample(levels, 1, _TOP_SHOTS, rng))

        least, most = _TOP_RATES
        while (ladder := tried(scale)).top.rate < least and not ladder.levels.is_saturated:
            scale *= _RISE
        while ladder.top.rate > most and (scale := scale / _FALL) > 1 and (lower := tried(scale)).top.rate >= least:
            ladder = lower
        return ladder

    def _add_plain_ladder(self, first: Ladder, rng: np.random.Generator) -> None:
        """Where the first top's failures come from the rare faults that it raised further, and hide all others."""
        plain = Levels(self.oracle, first.levels.scale, math.inf)
        if (
            not np.array_equal(plain.climbs, first.levels.climbs)
            and self._sample(plain, 1, _TOP_SHOTS, rng).rate < first.top.rate / _SWAMPED
            and (ladder := self._find_top(plain.scale * _RISE, math.inf, rng)).top.failures
        ):
            self.ladders.append(ladder)

    def _add_capped_ladders(self, known: KnownSets, rng: np.random.Generator) -> None:
        """Where likelier faults swamp the tops so far, a cap holds them back, and the rarer ones can rise further."""
        total, peaks = known.masses.sum(), np.zeros(known.sets.size)
        np.maximum.at(peaks, known.sets.owners, self.oracle.means[known.sets.mechanisms])
        is_hidden = ~known.is_complete
        for _ in range(_CAPS if total else 0):
            lifts = np.max([each.log_lifts(known.sets) for each in self.ladders], axis=0)
            is_hidden &= lifts + math.log(total) < -math.log(_HIDDEN_FACTOR)
            if (masses := known.masses * is_hidden).sum() < _HIDDEN_SHARE * total:
                return
            order = np.argsort(peaks)
            cap = peaks[order[masses[order].cumsum().searchsorted(masses.sum() / 2)]]  # their median
            ladder = self._find_top(self.ladders[0].levels.scale, cap, rng)
            gains = ladder.log_lifts(known.sets) - lifts if ladder.top.failures else np.zeros(len(lifts))
            if masses[gains > math.log(_HIDDEN_FACTOR)].sum() > _HIDDEN_SHARE * total:
                self.ladders.append(ladder)
            is_hidden &= (peaks < cap / _CAP_RANGE) | (peaks > cap * _CAP_RANGE)

    def _find_check(self, ladder: Ladder, rng: np.random.Generator) -> None:
        height, rate, wanted = 1.0, ladder.top.rate, ladder.top.rate / _CHECK_BELOW
        while rate > wanted and height > 0:
            height = max(height - math.log(_FALL**1.5) / max(math.log(ladder.top.noise), 0.1), 0)
            rate = self._sample(ladder.levels, height, math.ceil(5 / wanted), rng).rate
        self.check = height, math.ceil(_CHECK_FAILURES / max(rate, wanted / 3))

    def repeat(self, index: int) -> Repeat:
        oracle, rng, before = self.oracle, self.rng(index), self.oracle.decodes
        if self.levels is None or self.known is None:
            wanted = _DIRECT_FAILURES / self.pilot.rate if self.pilot.failures else _PILOT_SHOTS
            shots = int(max(min(wanted * 2 ** (index // LEAST_REPEATS), oracle.decodes_left), 1))
            failing = sample_failures(oracle, oracle.means, shots, rng)
            self.failing = failing if failing.size else self.failing
            return Repeat(oracle.decodes - before, shots, failing.size)
        population, (height, shots) = FIRST_POPULATION << index // LEAST_REPEATS, self.check
        descents = [
            descend(levels, top.rate, population // min(len(self.ladders), 2), rng) for levels, top in self.ladders
        ]
        failures = sample_failures(oracle, self.levels.means(height), shots, rng).size
        rate, variance, known = self.known.rate(population, rng)
        variance += known**2 / population  # sets like these may be left, with too small a share for a ladder to meet
        known_on_ladder, self.failing = 0.0, FaultSets.listed([])
        for ladder, descent in enumerate(descents):
            shares = math.exp(descent.log_rates[-1]) * self._shares(ladder, descent.failing, rng)
            copies, is_complete = self.known.copies_in(descent.failing)
            unknown = shares * (copies == 0)
            rate += unknown.mean()
            variance += unknown.mean() ** 2 * descent.variance + unknown.var() / len(unknown)
            known_on_ladder += (shares * (copies > 0) * ~is_complete).mean()
            self.failing = self.failing.followed_by(descent.failing)
        self.descents.append(descents[0]._replace(failing=FaultSets.listed([])))
        return Repeat(
            oracle.decodes - before, shots, failures, population,
            rate=rate,
            precision=1 / (1 + variance / (rate or 1) ** 2),
            foretold=descents[0].rate_at(height),
            known=known,
            known_on_ladder=known_on_ladder,
            acceptance=min(each.least_acceptance for each in descents),
        )  # fmt: skip

    def _shares(self, ladder: int, failing: FaultSets, rng: np.random.Generator) -> np.ndarray:
        """Of each failure, that this ladder counts: Veach's balance heuristic, on the faults that the failure needs."""
        if len(self.ladders) == 1:
            return np.ones(failing.size)
        needed = pruned(self.oracle, failing, rng)
        return scipy.special.softmax([each.log_lifts(needed) for each in self.ladders], axis=0)[ladder]
