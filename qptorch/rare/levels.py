"""The noise on the way from the target up to where failures are common, and moves that keep each level's law."""

import numpy as np

from qptorch.base.caching import cached_property
from qptorch.rare.fault_sets import FaultSets
from qptorch.rare.oracle import FailureOracle

# Of the mean. At the top, no possible fault is rarer, so that ways to fail by rare faults show there too. Hardly any
# mechanism of a circuit with one noise level is that rare, and its ladder just scales the noise.
_RAREST = 0.1
_SATURATED = 2.0  # events, with which a mechanism fires 49% of the time


class Levels:
    """Height 0 is the target, and 1 is the top. Between them each mechanism's mean is geometric.

    The top scales the noise. With a `cap`, mechanisms that are likelier rise only as far as one with that mean does.
    """

    def __init__(self, oracle: FailureOracle, scale: float, cap: float | None = None) -> None:
        self.oracle, means = oracle, oracle.means
        possible = means > 0
        self.scale, self.cap = scale, cap
        raised = np.maximum(means, _RAREST * means[possible].mean()) if cap is None else np.minimum(means, cap)
        top = np.maximum(raised * scale, means)
        self.climbs = np.zeros(len(means))  # the logarithm of what the top multiplies each mean by
        self.climbs[possible] = np.log(np.minimum(top, np.maximum(means, _SATURATED))[possible] / means[possible])
        self.is_saturated = bool((top[possible] >= _SATURATED).all())

    def means(self, height: float) -> np.ndarray:
        return self.oracle.means * np.exp(height * self.climbs)

    def noise(self, height: float) -> float:
        """As a multiple of the target's."""
        return float(self.means(height).sum() / self.oracle.means.sum())

    @cached_property
    def _graph(self) -> tuple[np.ndarray, ...]:
        checks = self.oracle.effects[: self.oracle.detectors]
        rows = checks.tocsr()
        return checks.indptr, checks.indices, rows.indptr, rows.indices

    def mover(self, height: float) -> "Mover":
        return Mover(self.means(height), *self._graph)


class Mover:
    """Proposals that are reversible under one level's noise. Taking those that still fail then keeps its failures' law.

    Given their number, a set's events are independent, so each can move by itself.
    """

    def __init__(
        self, means: np.ndarray, starts: np.ndarray, detectors: np.ndarray, row_starts: np.ndarray, members: np.ndarray
    ) -> None:
        self._starts, self._detectors, self._members, self._degrees = starts, detectors, members, np.diff(starts)
        self._bounds, self._running = means.cumsum(), np.append(0, means[members].cumsum())
        self._row_starts = row_starts

    def propose(self, sets: FaultSets, share: float, rng: np.random.Generator) -> tuple[FaultSets, np.ndarray]:
        """A third of that share of the events is drawn afresh, and the rest slides. Also says which sets changed."""
        fate, mechanisms = rng.random(len(sets.owners)), sets.mechanisms.copy()
        dies, sliding = fate < share / 3, np.flatnonzero((fate >= share / 3) & (fate < share))
        mechanisms[sliding] = self._slid(mechanisms[sliding], rng)
        born = FaultSets.drawn(sets.size, self._bounds, rng, share / 3)
        changed = sets.counts(dies | (mechanisms != sets.mechanisms)) + born.counts() > 0
        return sets._replace(mechanisms=mechanisms).only(~dies).plus(born), changed

    def _slid(self, old: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """To a mechanism of one of its detectors, drawn by its mean. Metropolis's rule evens out their numbers."""
        if not len(self._members):
            return old
        degrees = self._degrees[old]
        pivots = self._detectors.take(self._starts[old] + rng.integers(np.maximum(degrees, 1)), mode="clip")
        first, last = self._row_starts[pivots], self._row_starts[pivots + 1]
        places = self._running.searchsorted(rng.uniform(self._running[first], self._running[last]), "right") - 1
        new = self._members[places.clip(first, last - 1)]
        return np.where(rng.random(len(old)) * self._degrees[new] < degrees, new, old)
