"""The sets of detectors whose parity no error of a model can change."""

import itertools

import numpy as np
import scipy.sparse


def fixed_parities(checks: scipy.sparse.csc_array) -> dict[int, np.ndarray]:
    """A basis of them. Each goes by a detector that no other holds, so a flip of that one mends it alone."""
    pivots: dict[
        int, tuple[int, int]
    ] = {}  # by its last row: a sum of columns, as its first row and its bits from there
    columns = [checks.indices[first:last].tolist() for first, last in itertools.pairwise(checks.indptr)]
    for rows in sorted(filter(None, columns), key=len):
        first = min(rows)
        bits = sum(1 << row - first for row in rows)
        while bits and (last := first + bits.bit_length() - 1) in pivots:
            start, other = pivots[last]
            bits = bits << first - start ^ other if start < first else bits ^ other << start - first
            first = min(first, start)
        if bits:
            pivots[last] = first, bits
        if len(pivots) == checks.shape[0]:
            return {}
    parities = {row: 1 << row for row in range(checks.shape[0]) if row not in pivots}
    for last, (first, bits) in sorted(pivots.items()):
        for row, members in parities.items():
            parities[row] |= ((members >> first & bits).bit_count() & 1) << last
    return {row: np.flatnonzero([digit == "1" for digit in bin(members)[::-1]]) for row, members in parities.items()}
