"""Independent estimates of one rate, the interval that they give, and the reasons to doubt it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from qptorch.base.statistics import Estimate, wilson_interval

LEAST_REPEATS, MOST_REPEATS = 8, 40
_LEAST_ACCEPTANCE = 0.02
_LARGEST_SHARE = 0.6  # of the sum, in one repeat
_CHECK_DEVIATIONS = 4
_MISSED_SHARE, _MISSED_FACTOR = 0.1, 4  # known sets with that share of the rate, that the ladder met so much too seldom
_DOUBT_FACTOR = 10  # what is missed makes an estimate low, so doubt raises only the interval's top


class Repeat(NamedTuple):
    """Whole numbers and probabilities, which is what a sweep can store. Direct sampling has no population."""

    decodes: int
    shots: int  # sampled directly: at the target, or else near the ladder's top, to check it
    failures: int  # among those
    population: int = 0
    rate: float = 0
    precision: float = 0  # 1 / (1 + the least relative variance that `rate` can have)
    foretold: float = 0  # the ladder's rate where those shots were sampled
    known: float = 0  # the part of `rate` from shots that hold a known light set
    known_on_ladder: float = 0  # what the ladder makes of that part
    acceptance: float = 0  # the least at any level


class Assessment(NamedTuple):
    estimate: Estimate
    spread: float  # high over low, before any doubt widens them
    doubts: tuple[str, ...]


def assess_repeats(repeats: Sequence[Repeat]) -> Assessment:
    shots, failures = sum(each.shots for each in repeats), sum(each.failures for each in repeats)
    if not any(each.population for each in repeats):
        low, high = wilson_interval(failures, shots)
        low *= failures > 0
        return Assessment(Estimate(failures / max(shots, 1), low, high), high / low if low else math.inf, ())
    weights = np.array([each.population for each in repeats]) / sum(each.population for each in repeats)
    rates, count = np.array([each.rate for each in repeats]), len(repeats)
    rate = float(weights @ rates)
    if count == 1 or not rate:
        return Assessment(Estimate(rate, 0.0, 1.0), math.inf, ("one repeat gives no interval",))
    # A few repeats may agree by probability, so their scatter counts only where it is more than the sampling's own.
    scatter = weights @ (rates / rate - 1) ** 2 / (count - 1)
    least = weights**2 @ np.array([1 / each.precision - 1 for each in repeats])
    factor = math.exp(min(scipy.special.stdtrit(count - 1, 0.975) * math.sqrt(max(scatter, least)), 100))
    doubts = _doubts(repeats, weights, rate)
    high = min(rate * factor * (_DOUBT_FACTOR if doubts else 1), 1.0)
    spread = factor**2 if count >= LEAST_REPEATS else math.inf
    return Assessment(Estimate(rate, rate / factor, high), spread, doubts)


def _doubts(repeats: Sequence[Repeat], weights: np.ndarray, rate: float) -> tuple[str, ...]:
    own, doubts = Repeat._make(np.array(repeats, float).T), []
    if len(repeats) >= LEAST_REPEATS and (share := (weights * own.rate).max() / rate) > _LARGEST_SHARE:
        doubts.append(f"the repeats disagree: one of {len(repeats)} holds {share:.0%} of their sum")
    if (acceptance := float(np.median(own.acceptance))) < _LEAST_ACCEPTANCE:
        doubts.append(f"the chains do not mix: at some level they took {acceptance:.1%} of their moves")
    seen, foretold = float(np.sum(own.failures)), np.multiply(own.shots, own.foretold)
    variance = (
        max(seen, foretold.sum()) + len(repeats) * foretold.var(ddof=1) + foretold.sum() ** 2 / np.sum(own.population)
    )
    if abs(seen - foretold.sum()) > _CHECK_DEVIATIONS * math.sqrt(variance):
        doubts.append(
            f"near the top, direct sampling failed {seen:.0f} times, and the ladder foretold {foretold.sum():.0f}"
        )
    known, met = weights @ own.known, weights @ own.known_on_ladder
    if known > _MISSED_SHARE * rate and known > _MISSED_FACTOR * met:
        doubts.append(
            f"light sets that the ladder missed make {known / rate:.0%} of the rate; they are counted, but others "
            "like them may not be"
        )
    return tuple(doubts)


def widened(estimate: Estimate, least: float) -> Estimate:
    """For a rate that is known to be about `least` or more."""
    return estimate._replace(high=min(max(estimate.high, least) * _DOUBT_FACTOR, 1.0))
