"""Exact maximum-likelihood decoding of a small model, on a minimal trellis.

The errors with one syndrome are any one of them plus sums of generators that flip no check. Going through the
variables in order, a state says which generators are taken, of those that have begun and not ended.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import scipy.special

from qptorch.base.interrupts import check_interrupt
from qptorch.solvers.graph import TannerGraph

MOST_CHECKS, _MOST_VARIABLES = 16, 128  # so that shots often share a syndrome
_MOST_STATES = 1 << 14  # over all variables; a syndrome then takes about 0.1 ms
_BLOCK_SHOTS = 256
_IMPOSSIBLE = 1e4  # the weight of a prior of zero: more than any error that is possible


class _Section(NamedTuple):
    """What happens at one variable."""

    variable: int
    begins: bool  # a generator does, as the state's highest bit
    parities: np.ndarray  # uint8 [states]: whether the state's generators flip the variable
    ending: int | None  # the state's bit of the generator that ends here


class Trellis(NamedTuple):
    inverse: np.ndarray  # uint8 [checks, variables]: gives some error for each syndrome that has one
    sections: list[_Section]  # after the last, the states are the logical classes

    @classmethod
    def if_small(cls, graph: TannerGraph, observables: TannerGraph) -> Self | None:
        if graph.checks > MOST_CHECKS or not 0 < graph.variables <= _MOST_VARIABLES:
            return None
        flips, classes = (_column_masks(each) for each in (graph, observables))
        order = sorted(range(graph.variables), key=lambda column: (_lowest(flips[column]), flips[column]))
        basis: dict[int, tuple[int, int]] = {}  # by highest check: checks, and an error that flips them
        generators = []  # with a bit for each place in the order, and then for each observable
        for place, column in enumerate(order):
            left, error = _reduced(basis, flips[column], 1 << place | classes[column] << len(order))
            if left:
                basis[left.bit_length()] = left, error
            else:
                generators.append(error)
        inverse = np.zeros((graph.checks, graph.variables), np.uint8)
        for check in range(graph.checks):
            error = _reduced(basis, 1 << check, 0)[1]
            inverse[check, order] = [error >> place & 1 for place in range(len(order))]
        sections = _sections(order, _shortest(generators))
        return None if sections is None else cls(inverse, sections)

    def solve(self, syndromes: np.ndarray, priors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lightest error of each shot's likeliest class, and its confidence. No prior is above 1/2.

        That is the class's log-odds, but no more than the complementary gap.
        """
        errors, confidence = self._by_blocks(self._likeliest, syndromes, priors)
        return errors, confidence

    def lightest_two(self, syndromes: np.ndarray, priors: np.ndarray) -> list[np.ndarray]:
        """The lightest error, the lightest of another class or else the same, and the gap between them."""
        return self._by_blocks(self._lightest_two, syndromes, priors)

    def _by_blocks(self, solve: Callable, syndromes: np.ndarray, priors: np.ndarray) -> list[np.ndarray]:
        weights = np.minimum(-scipy.special.logit(priors.astype(float)), _IMPOSSIBLE)
        numbers = syndromes @ (1 << np.arange(syndromes.shape[1])) if len(priors) == 1 else np.arange(len(syndromes))
        _, distinct, places = np.unique(numbers, return_index=True, return_inverse=True)
        errors, parts = (syndromes[distinct] @ self.inverse & 1).astype(bool), []
        for first in range(0, max(len(distinct), 1), _BLOCK_SHOTS):
            check_interrupt()
            block = slice(first, first + _BLOCK_SHOTS)
            parts.append(solve(errors[block], weights if len(weights) == 1 else weights[block]))
        return [np.concatenate(each)[places] for each in zip(*parts, strict=True)]

    def _likeliest(self, errors: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shots, (least, logs, choices) = np.arange(len(errors)), self._forward(errors, weights)
        state = logs.argmax(0)
        own_weight, own_log = least[state, shots], logs[state, shots]
        least[state, shots], logs[state, shots] = np.inf, -np.inf
        confidence = np.minimum(own_log - np.logaddexp.reduce(logs), least.min(0) - own_weight)
        return self._traced(errors, choices, state), np.where(own_weight < _IMPOSSIBLE, confidence, 0)

    def _lightest_two(self, errors: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        shots, (least, _, choices) = np.arange(len(errors)), self._forward(errors, weights)
        first, second = least.argsort(0, kind="stable")[[0, min(1, len(least) - 1)]]
        gaps = np.where(first == second, np.inf, least[second, shots] - least[first, shots])
        return self._traced(errors, choices, first), self._traced(errors, choices, second), gaps

    def _forward(self, errors: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """[classes, shots]: the lightest path's weight, and log(sum of odds). Also those paths' choices."""
        branches = np.stack([errors * weights, ~errors * weights]).transpose(2, 0, 1)  # [variables, flipped, shots]
        least = logs = np.zeros((1, len(errors)))
        choices = []
        for variable, begins, parities, ending in self.sections:
            if begins:
                least, logs = np.vstack([least, least]), np.vstack([logs, logs])
            branch = branches[variable][parities]
            least, logs = least + branch, logs - branch
            if ending is not None:
                shape, (without, with_it) = (len(least) // 2, len(errors)), _halves(least, ending)
                choices.append((with_it < without).reshape(shape))
                least = np.minimum(without, with_it).reshape(shape)
                logs = np.logaddexp(*_halves(logs, ending)).reshape(shape)
        return least, logs, choices

    def _traced(self, errors: np.ndarray, choices: list[np.ndarray], state: np.ndarray) -> np.ndarray:
        """The lightest error of each shot's class `state`."""
        shots, errors, earlier = np.arange(len(errors)), errors.copy(), reversed(choices)
        for variable, begins, parities, ending in reversed(self.sections):
            if ending is not None:
                low = state & (1 << ending) - 1
                state = (state - low) << 1 | next(earlier)[state, shots].astype(int) << ending | low
            errors[:, variable] ^= parities[state].view(bool)
            state = state % (len(parities) >> begins)
        return errors


def _halves(values: np.ndarray, bit: int) -> np.ndarray:
    """The states without and with this bit."""
    return values.reshape(len(values) >> bit + 1, 2, values.shape[1] << bit).swapaxes(0, 1)


def _column_masks(graph: TannerGraph) -> list[int]:
    columns = graph.by_column
    return [sum(1 << row for row in rows.tolist()) for rows in np.split(columns.indices, columns.indptr[1:-1])]


def _lowest(bits: int) -> int:
    return (bits & -bits).bit_length() - 1


def _reduced(basis: dict[int, tuple[int, int]], checks: int, error: int) -> tuple[int, int]:
    for highest in sorted(basis, reverse=True):
        if checks >> highest - 1 & 1:
            checks, error = checks ^ basis[highest][0], error ^ basis[highest][1]
    return checks, error


def _shortest(generators: list[int]) -> dict[int, int]:
    """By their first places. When no two begin or end together, no other basis needs fewer states."""
    by_end: dict[int, int] = {}
    for generator in generators:
        while generator.bit_length() in by_end:
            generator ^= by_end[generator.bit_length()]
        by_end[generator.bit_length()] = generator
    by_start: dict[int, int] = {}
    for generator in sorted(by_end.values()):
        while _lowest(generator) in by_start:
            generator ^= by_start[_lowest(generator)]
        by_start[_lowest(generator)] = generator
    return by_start


def _sections(order: list[int], by_start: dict[int, int]) -> list[_Section] | None:
    active: list[int] = []
    sections, states = [], 0
    for place, variable in enumerate(order):
        active += [by_start[place]] if place in by_start else []
        if (states := states + (1 << len(active))) > _MOST_STATES:
            return None
        mask = sum((generator >> place & 1) << bit for bit, generator in enumerate(active))
        ending = next((bit for bit, generator in enumerate(active) if generator >> place == 1), None)
        parities = np.bitwise_count(np.arange(1 << len(active)) & mask) & 1
        sections.append(_Section(variable, place in by_start, parities, ending))
        if ending is not None:
            del active[ending]
    return sections
