"""Gives each check one of two sides, so that every mechanism is an edge on each, by backtracking through the checks.

In a small surface code every check is on a boundary. Every edge is then the sum of two others, so connected components
say nothing of the sectors.
"""

import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse

_BACKTRACKS = 5000  # without reaching a new check; enough to try both sides for every check of two distance-3 rounds
_HEAVIEST = 4
_SUBSETS = np.arange(1 << _HEAVIEST)[:, None] >> np.arange(_HEAVIEST) & 1


def two_graphs(
    matrix: scipy.sparse.csc_array, row_hashes: np.ndarray, is_mechanism: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray | None:
    """int [checks], or None. `is_mechanism` takes sets of checks, each as the XOR of their hashes."""
    if np.diff(matrix.indptr).max() > _HEAVIEST:
        return None
    (kinds, rules), sides = _rules(matrix.sorted_indices(), row_hashes, is_mechanism), bytearray()
    reaches = [max((lags[0] for lags, _, _ in own), default=0) for own in rules]

    @functools.cache  # a long run asks the same in every round
    def choices(kind: int, recent: bytes) -> list[int]:
        """The sides that a check may take after these. The last is tried first, and is that of most neighbours."""
        own = rules[kind]
        neighbours = [recent[-lags[0]] for lags, weight, _ in own if weight == 2]
        return [
            side
            for side in ([0, 1] if 2 * sum(neighbours) > len(neighbours) else [1, 0])
            if all(allowed[tuple(recent[-lag] if lag else side for lag in lags)] for lags, _, allowed in own)
        ]

    untried, furthest, patience = [[0]], 0, _BACKTRACKS
    while untried and patience:
        if not untried[-1]:
            untried.pop()
            continue
        sides[len(untried) - 1 :] = [untried[-1].pop()]
        if (placed := len(sides)) == matrix.shape[0]:
            return np.array(sides, int)
        furthest, patience = (placed, _BACKTRACKS) if placed > furthest else (furthest, patience - 1)
        kind = kinds[placed]
        untried.append(choices(kind, bytes(sides[placed - reaches[kind] :])).copy())
    return None


def _rules(
    matrix: scipy.sparse.csc_array, row_hashes: np.ndarray, is_mechanism: Callable[[np.ndarray], np.ndarray]
) -> tuple[list[int], list[list[tuple[list[int], int, np.ndarray]]]]:
    """Each check's kind, and each kind's rules: one for each mechanism whose last check it is.

    A rule has how far back the mechanism's checks lie, their number, and for each way to give them sides whether both
    parts are edges.
    """
    starts, weights = matrix.indptr[:-1], np.diff(matrix.indptr)
    starts, weights = starts[weights > 1], weights[weights > 1]
    is_real = np.arange(_HEAVIEST) < weights[:, None]
    checks = matrix.indices[starts[:, None] + np.minimum(np.arange(_HEAVIEST), weights[:, None] - 1)]
    parts, sizes = np.zeros((len(checks), 1), np.uint64), is_real.astype(np.int8) @ _SUBSETS.T.astype(np.int8)
    for hashes in (row_hashes[checks] * is_real).T:
        parts = np.hstack([parts, parts ^ hashes[:, None]])
    is_edge, is_light = sizes == 0, (sizes > 0) & (sizes <= 2)
    is_edge[is_light] = is_mechanism(parts[is_light])
    allowed, last = is_edge & is_edge[:, ::-1], checks[:, -1]
    lags = last[:, None] - checks
    factors = np.random.default_rng(0).integers(1, 1 << 62, _HEAVIEST + 1)
    digests = lags @ factors[1:] + np.packbits(allowed, axis=1).view(np.uint16)[:, 0] * factors[0]
    totals = np.zeros(matrix.shape[0], np.int64)
    np.add.at(totals, last, (digests ^ digests >> 29) * factors[0])
    _, examples, kinds = np.unique(totals, return_index=True, return_inverse=True)
    rules: list[list] = [[] for _ in examples]
    for each in np.flatnonzero(examples[kinds[last]] == last):
        table = allowed[each].reshape([2] * _HEAVIEST).T
        rules[kinds[last[each]]].append((lags[each].tolist(), int(weights[each]), table))
    return kinds.tolist(), rules
