"""The Tanner graph of a check matrix."""

import functools
import operator
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from qptorch.base.caching import cached_property
from qptorch.base.errors import InputError
from qptorch.base.sparse import SparseOperator
from qptorch.base.tensors import CPU


class TannerGraph:
    """Checks are rows and variables are columns. Kernels keep their own forms of the graph in `compiled`."""

    def __init__(self, check_matrix: Any) -> None:
        self.matrix = _binary_csr(check_matrix)
        self.checks, self.variables = self.matrix.shape
        self.edges = self.matrix.nnz
        self.compiled: dict[Any, Any] = {}

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return TannerGraph, (self.matrix,)

    def explains(self, corrections: np.ndarray, syndromes: np.ndarray) -> np.ndarray:
        return (syndromes == (self.matrix @ corrections.T).T % 2).all(1)

    @cached_property
    def by_column(self) -> scipy.sparse.csc_array:
        return self.matrix.tocsc()

    @cached_property
    def is_graphlike(self) -> bool:
        """Whether every variable is an edge: it flips two checks at most."""
        return bool(np.diff(self.by_column.indptr).max(initial=0) <= 2)

    @cached_property
    def operator(self) -> SparseOperator:
        return SparseOperator(self.matrix)

    @cached_property
    def _neighbours(self) -> scipy.sparse.csr_array:
        return self.matrix @ self.by_column.T

    @cached_property
    def colours(self) -> np.ndarray:
        """The layered schedule: checks of one colour share no variable, and colours go in rising order."""
        starts, neighbours = self._neighbours.indptr.tolist(), self._neighbours.indices.tolist()
        bits = [0] * self.checks  # of the colours
        for check in range(self.checks):
            taken = functools.reduce(
                operator.or_, map(bits.__getitem__, neighbours[starts[check] : starts[check + 1]]), 0
            )
            bits[check] = ~taken & taken + 1
        return np.array([bit.bit_length() - 1 for bit in bits], int)

    @cached_property
    def serial_order(self) -> np.ndarray:
        """An order that gives the layered schedule's result, but moves through the graph once and so stays in cache.

        Each check goes as late as it can: just before the first neighbour of a higher colour.
        """
        deadlines, colours, starts = np.arange(self.checks), self.colours, self._neighbours.indptr
        later, earlier = deadlines.repeat(np.diff(starts)), self._neighbours.indices
        pairs = np.flatnonzero(colours[earlier] < colours[later])
        pairs = pairs[np.argsort(-colours[later[pairs]], kind="stable")]
        for own in np.split(pairs, np.flatnonzero(np.diff(colours[later[pairs]])) + 1):
            np.minimum.at(deadlines, earlier[own], deadlines[later[own]])
        return np.lexsort((self.colours, deadlines))


def _binary_csr(matrix: Any) -> scipy.sparse.csr_array:
    if isinstance(matrix, Tensor) and matrix.layout != torch.strided and matrix.ndim == 2:
        entries = matrix.detach().to(CPU).to_sparse_coo().coalesce()
        matrix = scipy.sparse.coo_array((entries.values().double().numpy(), entries.indices().numpy()), matrix.shape)
    elif isinstance(matrix, Tensor):
        matrix = matrix.detach().to(CPU).to_dense().float().numpy()
    try:
        matrix = matrix if scipy.sparse.issparse(matrix) else np.asarray(matrix, np.float32)
    except (TypeError, ValueError):
        raise InputError("the check matrix must be a rectangular array of numbers") from None
    if matrix.ndim != 2:
        raise InputError(f"the check matrix must have shape [checks, variables], not {list(matrix.shape)}")
    rows = scipy.sparse.csr_array(matrix, dtype=np.float32, copy=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    if (rows.data != 1).any():
        raise InputError(f"the check matrix must hold only 0 and 1, but has {rows.data[rows.data != 1][0]:g}")
    return rows
