"""Light logical errors from all over a model.

One search finds one, and a long run has some in every cycle. So the detectors are cut into slices, and each connected
component of a slice gets its observable as one more check, which alone has fired. One solve then searches them all.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import torch

from qptorch.base import limits
from qptorch.base.tensors import CPU
from qptorch.rare.oracle import FailureOracle
from qptorch.solvers.bp_osd import BpOsdSolver
from qptorch.solvers.interface import Hardware, Problem
from qptorch.solvers.kernels.selection import resolve_backend
from qptorch.solvers.matrices import Matrices
from qptorch.solvers.settings import STRONG

_WHOLE_SEARCHES, _SLICE_SEARCHES = 12, 2  # each looks once for few faults, and once for likely ones
_SOLVER = BpOsdSolver(STRONG.model_copy(update={"trials": 1, "reach": 30}))
_SLACK_PRIOR = 1e-30


class Logical(NamedTuple):
    mechanisms: np.ndarray
    is_isolated: bool  # no other mechanism shares a detector with it


def light_logicals(oracle: FailureOracle, rng: np.random.Generator) -> list[Logical]:
    checks, is_searched, found = oracle.effects[: oracle.detectors], oracle.means > 0, dict[bytes, Logical]()
    first, last = _detector_ranges(checks)
    # A logical error flips each of its detectors twice or more, so a degree of two leaves room for no other.
    is_at_a_fork = checks.T @ (checks @ is_searched.astype(int) > 2).astype(int) > 0
    for width, offset, turns in _cuts(oracle.detectors, oracle.effects.shape[0] - oracle.detectors, rng):
        is_within = is_searched & ((first + offset) // width == (last + offset) // width)
        batches = (first + offset) // (limits.WINDOW_DETECTORS // 2 // width * width or width)
        for batch in range(batches.max(initial=-1) + 1):
            for mechanisms in _search(oracle, np.flatnonzero(is_within & (batches == batch)), turns, rng):
                if (key := mechanisms.tobytes()) not in found:
                    found[key] = Logical(mechanisms, not is_at_a_fork[mechanisms].any())
                    is_searched[mechanisms] = not found[key].is_isolated
    return list(found.values())


def _detector_ranges(checks: scipy.sparse.csc_array) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last detector of each mechanism, or zeros if it has none."""
    checks.sort_indices()
    rows, is_seen = np.append(checks.indices, 0), np.diff(checks.indptr) > 0
    return rows[checks.indptr[:-1]] * is_seen, rows[checks.indptr[1:] - 1] * is_seen


def _cuts(detectors: int, observables: int, rng: np.random.Generator) -> Iterator[tuple[int, int, list[int]]]:
    """A slice's detectors, a shift of the cuts, and for each search which of a component's observables it takes."""
    whole = min(max(detectors, 1), limits.WINDOW_DETECTORS)
    yield whole, 0, list(range(_WHOLE_SEARCHES))
    for width in (1 << power for power in range(1, (whole // 2).bit_length())):
        offset = int(rng.integers(width))
        for search in range(_SLICE_SEARCHES):
            yield width, offset + search * width // _SLICE_SEARCHES, [int(rng.integers(observables))]


def _search(
    oracle: FailureOracle, columns: np.ndarray, turns: list[int], rng: np.random.Generator
) -> Iterator[np.ndarray]:
    effects = oracle.effects[:, columns]
    checks, flips = effects[: oracle.detectors], effects[oracle.detectors :].tocoo()
    if not flips.nnz:
        return
    components = _components(checks)
    checks = checks.tocsr()
    checks = checks[np.diff(checks.indptr) > 0]
    flipping, rows = np.unique(components[flips.col], return_inverse=True)
    pairs, pair_of_flip = np.unique(rows * flips.shape[0] + flips.row, return_inverse=True)
    owners = pairs // flips.shape[0]
    ranks, counts = np.arange(len(pairs)) - owners.searchsorted(owners), np.bincount(owners)[owners]
    # Where a component has more observables than there are searches, each takes the parity of several.
    period = np.minimum(counts, len(turns)) if len(turns) > 1 else counts
    priors = np.stack([np.full(len(columns), 0.05), 0.3 * np.sqrt(oracle.means[columns].clip(max=1))])
    for turn in turns:
        oracle.require_time()
        is_taken = (ranks % period == turn % period)[pair_of_flip]
        places = rows[is_taken], flips.col[is_taken]
        observables = scipy.sparse.csr_array((np.ones(is_taken.sum(), int), places), (len(flipping), len(columns)))
        observables.data %= 2
        observables.eliminate_zeros()
        for error, has_none in _solve(checks, observables, priors * np.exp(rng.uniform(-0.4, 0.4, priors.shape))):
            kept = np.flatnonzero(error & np.isin(components, flipping[~has_none]))
            kept = kept[np.argsort(components[kept], kind="stable")]
            yield from np.split(columns[kept], np.flatnonzero(np.diff(components[kept])) + 1) if len(kept) else ()


def _solve(
    checks: scipy.sparse.csr_array, observables: scipy.sparse.csr_array, priors: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each row of priors: an error that flips the observables and no check, and those that it could not flip."""
    count, variables = observables.shape
    # A slack variable for each observable keeps one that cannot be flipped from spoiling the others.
    matrix = scipy.sparse.block_array([[checks, None], [observables, scipy.sparse.eye_array(count, dtype=int)]])
    syndromes = torch.from_numpy(np.tile(np.arange(matrix.shape[0]) >= checks.shape[0], (len(priors), 1)))
    priors = np.pad(priors, ((0, 0), (0, count)), constant_values=_SLACK_PRIOR)
    problem = Problem(Matrices(matrix), Hardware(resolve_backend("auto", CPU)))
    errors = _SOLVER.compile(problem)(syndromes, torch.from_numpy(priors).float()).corrections
    assert errors is not None
    return zip(*np.split(errors.numpy(), [variables], axis=1), strict=True)


def _components(checks: scipy.sparse.csc_array) -> np.ndarray:
    """A label for each mechanism. Those that detectors link have the same."""
    detectors, mechanisms = checks.shape
    starts = np.append(np.zeros(detectors, checks.indptr.dtype), checks.indptr)
    links = scipy.sparse.csr_array((checks.data, checks.indices, starts), (detectors + mechanisms,) * 2)
    return scipy.sparse.csgraph.connected_components(links, directed=False)[1][detectors:].astype(np.int64)
