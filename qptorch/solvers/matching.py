"""Belief matching: PyMatching on edges that BP's posteriors weigh."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse
import scipy.special

from qptorch.base.errors import InputError
from qptorch.base.interrupts import check_interrupt
from qptorch.solvers.graph import TannerGraph

Checks = tuple[int, ...]
_MAX_WEIGHT = 8  # the search for a split grows factorially with a column's weight
_UNSPLIT_SHARE = 0.1  # fitted models have a few such columns, which then speak only through BP


class Matcher:
    """Columns with one or two checks are edges. Each heavier column lends its probability to edges that sum to it."""

    def __init__(self, graph: TannerGraph) -> None:
        self.graph, by_column = graph, graph.by_column.sorted_indices()
        columns = [tuple(checks.tolist()) for checks in np.split(by_column.indices, by_column.indptr[1:-1])]
        edges = {checks: edge for edge, checks in enumerate(dict.fromkeys(c for c in columns if 1 <= len(c) <= 2))}
        pairs, unsplit = [], 0
        for column, checks in enumerate(columns):
            split = min(edge_splits(checks, edges), key=len, default=None) if len(checks) <= _MAX_WEIGHT else None
            unsplit += split is None
            pairs += [(edge, column) for edge in split or ()]
        if unsplit > _UNSPLIT_SHARE * len(columns):
            raise InputError(
                f"matching needs errors that split into edges, and {unsplit} of {len(columns)} do not; "
                "use an OSD solver for this code"
            )
        rows, parts = np.array(pairs, int).reshape(-1, 2).T
        self.shares = scipy.sparse.csr_array((np.ones(len(rows)), (rows, parts)), (len(edges), graph.variables))
        self.edge_of_column = np.array([edges.get(checks, -1) for checks in columns], int)
        simple = np.flatnonzero(self.edge_of_column >= 0)
        firsts = simple[np.unique(self.edge_of_column[simple], return_index=True)[1]]
        self.edges = scipy.sparse.csc_matrix(by_column[:, firsts], dtype=np.uint8)

    def __call__(self, syndromes: np.ndarray, llrs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        import pymatching  # slow to import

        corrections = np.zeros(llrs.shape, bool)
        for shot, syndrome in enumerate(syndromes):
            check_interrupt()
            probabilities = (self.shares @ scipy.special.expit(-llrs[shot].astype(float))).clip(1e-14, 1 - 1e-14)
            matching = pymatching.Matching.from_check_matrix(
                self.edges, weights=-np.log(probabilities), use_virtual_boundary_node=True
            )
            try:
                matched = matching.decode(syndrome.astype(np.uint8))
            except ValueError:  # no perfect matching; reported below as unexplained
                continue
            # Parallel columns share an edge, and the likeliest one stands for it.
            candidates = np.flatnonzero(np.append(matched, 0)[self.edge_of_column])
            candidates = candidates[np.argsort(llrs[shot, candidates], kind="stable")]
            corrections[shot, candidates[np.unique(self.edge_of_column[candidates], return_index=True)[1]]] = True
        return corrections, self.graph.explains(corrections, syndromes)


def edge_splits(checks: Checks, edges: dict[Checks, int]) -> Iterator[list[int]]:
    if not checks:
        yield []
        return
    first, *others = checks
    for part in [(first, other) for other in others] + [(first,)]:
        if part in edges:
            rest = tuple(check for check in others if check not in part)
            yield from ([edges[part], *split] for split in edge_splits(rest, edges))
