"""One independent estimate: failing sets go down the ladder, from the top's noise to the target's.

A shot of a lower level is a shot of a higher one with some events taken away. So a pair of levels has one probability
that both its shots fail. That is the higher rate times the share of failures that survive thinning, and also the lower
rate times the share that survive thickening. Faults that play no part in a failure add no variance to either.
"""

import math
from typing import NamedTuple

import numpy as np

from qptorch.rare.fault_sets import FaultSets
from qptorch.rare.levels import Levels
from qptorch.rare.oracle import FailureOracle

_SURVIVAL = 0.5  # that a step aims at
_LEAST_SURVIVAL = 0.1  # below which a step is taken again, shorter
_SHORTEST_STEP = 1e-4  # only a decoder that answers at random loses its failures to less
_MOVES = 4  # of each set at each level; at distance 9 and 15, twelve did no better for their decodes
_ACCEPTANCE = 0.45  # that the size of a move aims at; 0.2 and 0.6 did as well
_MOST_THICKENINGS = 40  # of one set; few take more than two
_DRAWN_EVENTS = 1 << 20  # at a time


class Descent(NamedTuple):
    heights: list[float]
    log_rates: list[float]
    failing: FaultSets  # at the target
    least_acceptance: float  # of the moves at any level
    variance: float  # of the last logarithm, if the sets were independent

    def rate_at(self, height: float) -> float:
        return math.exp(np.interp(height, self.heights[::-1], self.log_rates[::-1]))


def sample_failures(oracle: FailureOracle, means: np.ndarray, shots: int, rng: np.random.Generator) -> FaultSets:
    bounds, failing = means.cumsum(), FaultSets.listed([])
    piece = max(int(_DRAWN_EVENTS / (bounds[-1] + 1)), 1)
    for first in range(0, shots, piece):
        sets = FaultSets.drawn(min(piece, shots - first), bounds, rng)
        failing = failing.followed_by(sets.take(np.flatnonzero(oracle.fails(sets))))
    return failing


def descend(levels: Levels, top_rate: float, population: int, rng: np.random.Generator) -> Descent:
    """`top_rate` need only be roughly right."""
    oracle, shots = levels.oracle, math.ceil(population / top_rate)
    while not (sets := sample_failures(oracle, levels.means(1), shots, rng)).size:
        shots *= 2
    heights, log_rates, acceptances = [1.0], [math.log(sets.size / shots)], [1.0]
    faults, variance = len(sets.owners) / sets.size, (1 - sets.size / shots) / sets.size
    share = 1 / math.sqrt(faults + 1)  # a guess that the levels correct, as they do the step
    step = share / max(levels.climbs[sets.mechanisms].sum() / max(len(sets.owners), 1), 1)
    while (height := heights[-1]) > 0:
        lower = max(height - step, 0)
        kept = rng.random(len(sets.owners)) < np.exp((lower - height) * levels.climbs[sets.mechanisms])
        survivors = np.flatnonzero(oracle.fails(sets.only(kept), sets.counts(~kept) > 0))
        survival = len(survivors) / sets.size
        step = (height - lower) * min(math.log(_SURVIVAL) / math.log(np.clip(survival, 0.01, 0.99)), 2)
        if survival < _LEAST_SURVIVAL and (not survival or height - lower > _SHORTEST_STEP):
            continue
        thinned = sets.only(kept).take(survivors)
        weights = _thickenings(oracle, thinned, levels.means(height) - levels.means(lower), rng)
        heights.append(lower)
        log_rates.append(log_rates[-1] + math.log(weights.sum() / sets.size))
        variance += (weights**2).sum() / weights.sum() ** 2 - 1 / sets.size
        places = (rng.random() + np.arange(population)) / population * weights.sum()
        sets, share, acceptance = _mixed(levels, lower, thinned.take(weights.cumsum().searchsorted(places)), share, rng)
        acceptances.append(acceptance)
    return Descent(heights, log_rates, sets, min(acceptances), variance)


def _thickenings(oracle: FailureOracle, sets: FaultSets, added: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The tries that each takes to fail with more events added. Their mean is one over its probability to."""
    bounds, tries, left = added.cumsum(), np.zeros(sets.size, int), np.arange(sets.size)
    while len(left) and tries.max() < _MOST_THICKENINGS:
        tries[left] += 1
        more = FaultSets.drawn(len(left), bounds, rng)
        left = left[~oracle.fails(sets.take(left).plus(more), more.counts() > 0)]
    return tries


def _mixed(
    levels: Levels, height: float, sets: FaultSets, share: float, rng: np.random.Generator
) -> tuple[FaultSets, float, float]:
    """The moved sets, the share of events for the next level's moves, and how many of this one's were taken."""
    mover, taken, proposed = levels.mover(height), 0, 0
    for _ in range(_MOVES):
        moved, changed = mover.propose(sets, share, rng)
        fails = levels.oracle.fails(moved, changed)
        sets, taken, proposed = moved.where(fails, sets), taken + (fails & changed).sum(), proposed + changed.sum()
    kept = 1 - (proposed - taken) / (_MOVES * sets.size)
    share *= np.clip(math.log(_ACCEPTANCE) / math.log(np.clip(kept, 0.01, 0.99)), 0.5, 2)
    return sets, min(share, 1), taken / max(proposed, 1)
