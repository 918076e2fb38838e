"""Light sets of faults that are known to fail, or likely to, and the rate of the failures that hold one.

A way to fail that matters at the target can be too rare at the top for a ladder to meet. Such a way takes few faults,
so it is part of a light logical error. Shots that hold a known set are sampled directly, and ladders count the others.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from qptorch.rare.fault_sets import FaultSets
from qptorch.rare.logicals import light_logicals
from qptorch.rare.oracle import FailureOracle

_TRIED_LOGICALS = 24  # whose subsets are decoded
_SAMPLED_SUBSETS, _LISTED_SUBSETS = 256, 1 << 13  # of one logical error: a sample's size, and the most to list whole
_ALL_SUBSETS = 1 << 21  # of all logical errors together
_AUDITED = 256  # sets of isolated logical errors, that are decoded
_BUDGET_SHARE = 0.1
_SINGLES, _SHOTS = 1 << 16, 128  # at a time
_TIE = 1e-6  # nats


class KnownSets:
    """A known set need not fail, as every shot that holds one is decoded. `failing` are those that were seen to."""

    def __init__(self, oracle: FailureOracle, rng: np.random.Generator) -> None:
        self.oracle, logicals = oracle, light_logicals(oracle, rng)
        with np.errstate(divide="ignore"):
            self._log_means, weights = np.log(oracle.means), -np.log(np.tanh(oracle.means))
        room = max(_ALL_SUBSETS // max(len(logicals), 1), 8)
        is_listed = [each.is_isolated and 1 << len(each.mechanisms) <= min(room, _LISTED_SUBSETS) for each in logicals]
        (listed, leads), (others, _) = (
            _majorities([each.mechanisms for each in itertools.compress(logicals, chosen)], weights, room, rng)
            for chosen in (is_listed, np.logical_not(is_listed))
        )
        # A decoder that takes the likelier side of an isolated logical error fails there on the listed sets alone.
        audited = rng.permutation(np.flatnonzero(leads > _TIE))[
            : int(min(_AUDITED, _BUDGET_SHARE * oracle.decodes_left))
        ]
        complete = listed.size * bool(oracle.fails(listed.take(audited)).all())
        self.failing = self._decoded([each.mechanisms for each in logicals], rng)
        sets = listed.followed_by(others).followed_by(self.failing)
        distinct = _distinct(sets, len(weights), rng)
        self.sets, self.is_complete = sets.take(distinct), distinct < complete
        self.masses = np.exp(self.sets.sums(self._log_means))
        self._members, self._sizes = self.sets.as_matrix(len(weights)).T.tocsr(), self.sets.counts()

    def _decoded(self, logicals: list[np.ndarray], rng: np.random.Generator) -> FaultSets:
        """Those that fail, of all single faults and of parts of the shortest and the likeliest logical errors."""
        oracle, half = self.oracle, _TRIED_LOGICALS // 2
        shortest = sorted(logicals, key=len)[:half]
        likeliest = sorted(logicals, key=lambda each: -self._log_means[each].sum())[:half]
        parts = FaultSets.listed(
            [each[mask] for each in shortest + likeliest for mask in _masks(len(each), _SAMPLED_SUBSETS, rng)]
        )
        budget = _BUDGET_SHARE * oracle.decodes_left
        distinct = _distinct(parts, len(oracle.means), rng)
        distinct = distinct[parts.counts()[distinct] > 1]
        parts = parts.take(distinct[: int(min(len(distinct), budget))])
        singles = rng.permutation(np.flatnonzero(oracle.means > 0))
        singles = singles[: int(min(len(singles), budget - parts.size))]
        failing = parts.take(np.flatnonzero(oracle.fails(parts)))
        for first in range(0, len(singles), _SINGLES):
            sets = FaultSets.of_rows(singles[first : first + _SINGLES, None])
            failing = failing.followed_by(sets.take(np.flatnonzero(oracle.fails(sets))))
        return failing

    def copies_in(self, sets: FaultSets) -> tuple[np.ndarray, np.ndarray]:
        """For each set: in how many ways it holds a known one, and whether it holds one of a complete list."""
        copies, is_complete, events = (
            np.zeros(sets.size),
            np.zeros(sets.size, bool),
            sets.as_matrix(len(self._log_means)),
        )
        for first in range(0, sets.size, _SHOTS):
            part = events[first : first + _SHOTS].astype(complex)
            part.data = 1 + 1j * np.log(part.data)  # one product then counts the members, and multiplies their events
            shared = (part @ self._members).tocoo()
            is_held = shared.data.real == self._sizes[shared.col]
            holders, held = first + shared.row[is_held], shared.col[is_held]
            copies += np.bincount(holders, np.exp(shared.data.imag[is_held]), sets.size)
            is_complete[holders[self.is_complete[held]]] = True
        return copies, is_complete

    def rate(self, shots: int, rng: np.random.Generator) -> tuple[float, float, float]:
        """Of the failures that hold a known set, by Karp and Luby's sampling; its variance; and the part of it that no
        complete list accounts for.
        """
        if not (total := self.masses.sum()):
            return 0.0, 0.0, 0.0
        planted = self.sets.take(rng.choice(self.sets.size, shots, p=self.masses / total))
        sets = planted.plus(FaultSets.drawn(shots, self.oracle.means.cumsum(), rng))
        copies, is_complete = self.copies_in(sets)
        shares = self.oracle.fails(sets) / copies
        variance = total**2 * (shares.var() + 1 / shots) / shots
        return total * shares.mean(), variance, total * (shares * ~is_complete).mean()


def _majorities(
    logicals: list[np.ndarray], weights: np.ndarray, room: int, rng: np.random.Generator
) -> tuple[FaultSets, np.ndarray]:
    """The least parts that are no likelier than the rest of their logical error, which has the same detections. Also
    gives the nats by which each rest leads.
    """
    sets, leads = FaultSets.listed([]), np.zeros(0)
    for wholes in _by_length(logicals):
        length = wholes.shape[1]
        masks = _masks(length, min(room, _LISTED_SUBSETS if 1 << length <= _LISTED_SUBSETS else _SAMPLED_SUBSETS), rng)
        own = weights[wholes] @ (2.0 * masks - 1).T
        rows, columns = np.nonzero(own > -_TIE)
        cheapest = np.where(masks[columns], weights[wholes[rows]], np.inf).min(1)
        is_least = (own[rows, columns] - 2 * cheapest <= -_TIE) | (masks[columns].sum(1) == 1)
        rows, columns = rows[is_least], columns[is_least]
        owners, places = np.nonzero(masks[columns])
        sets = sets.followed_by(FaultSets(len(rows), owners, wholes[rows[owners], places]))
        leads = np.append(leads, own[rows, columns])
    return sets, leads


def _by_length(logicals: list[np.ndarray]) -> Iterator[np.ndarray]:
    return (np.array(list(group)) for _, group in itertools.groupby(sorted(logicals, key=len), len))


def _masks(length: int, most: int, rng: np.random.Generator) -> np.ndarray:
    """bool [subsets, length]: all that are not empty, or else a sample."""
    if 1 << length <= most:
        return np.arange(1, 1 << length)[:, None] >> np.arange(length) & 1 == 1
    masks = rng.random((most, length)) < 0.5
    return masks[masks.any(1)]


def _distinct(sets: FaultSets, mechanisms: int, rng: np.random.Generator) -> np.ndarray:
    """The place of the first of each, told apart by a random hash."""
    hashes = np.zeros(sets.size, np.int64)
    np.add.at(hashes, sets.owners, rng.integers(1 << 63, size=mechanisms)[sets.mechanisms])
    return np.sort(np.unique(hashes, return_index=True)[1])
