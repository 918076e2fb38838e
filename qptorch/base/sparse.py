"""A constant sparse matrix as a differentiable linear map on tensors with shots last."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from qptorch.base import native
from qptorch.base.caching import cached_property, kept_in
from qptorch.base.tensors import CPU, Constant

_WIDEST_PRODUCT = 1 << 19  # cuSPARSE's launches bound the columns of one product, near a million


def to_torch(matrix: Any, dtype: torch.dtype = torch.float32, device: torch.device = CPU) -> Tensor:
    """A SciPy matrix as a torch CSR tensor."""
    matrix = scipy.sparse.csr_array(matrix).sorted_indices()
    starts, columns = (torch.from_numpy(index.astype(np.int64)) for index in (matrix.indptr, matrix.indices))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            starts, columns, torch.from_numpy(matrix.data).to(dtype), matrix.shape, dtype=dtype, device=device,
            check_invariants=False,
        )  # fmt: skip


def column_hashes(matrix: scipy.sparse.csc_array, row_hashes: np.ndarray) -> np.ndarray:
    """uint64 [columns]: the XOR of the hashes of each column's rows."""
    running = np.zeros(matrix.nnz + 1, np.uint64)
    np.bitwise_xor.accumulate(row_hashes[matrix.indices], out=running[1:])
    ends = running[matrix.indptr]
    return ends[1:] ^ ends[:-1]


def suits_native_kernels(*tensors: Tensor) -> bool:
    """They take float32 on the CPU, and leave autograd no trace."""
    is_traced = torch.is_grad_enabled() and any(each.requires_grad for each in tensors)
    return not is_traced and all(each.device == CPU and each.dtype == torch.float32 for each in tensors)


class SparseOperator:
    """Maps [..., columns, shots] to [..., rows, shots], on the input's device.

    On the CPU, float32 goes to a kernel that sums in the same order for every shot.
    """

    def __init__(self, matrix: Any) -> None:
        self.matrix = scipy.sparse.csr_array(matrix).sorted_indices()
        self.rows, self.columns = self.matrix.shape
        self._tensors: dict[tuple[torch.dtype, torch.device], Tensor] = {}

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return SparseOperator, (self.matrix,)

    def __call__(self, dense: Tensor) -> Tensor:
        return _Product.apply(dense, self) if dense.requires_grad else self.multiply(dense)

    @cached_property
    def T(self) -> "SparseOperator":
        return SparseOperator(self.matrix.T)

    @cached_property
    def compiled(self) -> Any:
        kernels, matrix = native.kernels(), self.matrix
        arrays = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data.astype(np.float32)
        return kernels and kernels.SparseMatrix(*arrays, self.columns)

    @cached_property
    def packed(self) -> Constant:
        """For Triton, in one int32 array: where each row starts, then each entry's column and its value's bits."""
        matrix = self.matrix
        entries = np.stack([matrix.indices, matrix.data.astype(np.float32).view(np.int32)], axis=1)
        return Constant(np.append(self.rows + 1 + 2 * matrix.indptr, entries).astype(np.int32))

    @cached_property
    def widest_row(self) -> int:
        return int(np.diff(self.matrix.indptr).max(initial=0))

    def tensor(self, dtype: torch.dtype = torch.float32, device: torch.device = CPU) -> Tensor:
        def copied() -> Tensor:
            with torch.inference_mode(False):  # or the copy could never be trained with
                return to_torch(self.matrix, dtype, device)

        return kept_in(self._tensors, (dtype, device), copied)

    def multiply(self, dense: Tensor) -> Tensor:
        leading, shots = dense.shape[:-2], dense.shape[-1]
        if dense.numel() == 0 or self.matrix.nnz == 0:
            return dense.new_zeros(*leading, self.rows, shots)
        if dense.device == CPU and dense.dtype == torch.float32 and self.compiled:
            stack = dense.detach().contiguous().view(-1, self.columns, shots)
            product = dense.new_empty(len(stack), self.rows, shots)
            self.compiled.multiply(stack.numpy(), product.numpy())
            return product.view(*leading, self.rows, shots)
        flat = dense.movedim(-2, 0).reshape(self.columns, -1)
        matrix = self.tensor(dense.dtype, dense.device)
        parts = [torch.mm(matrix, part.contiguous()) for part in flat.split(_WIDEST_PRODUCT, dim=1)]
        product = parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)
        return product.view(self.rows, *leading, shots).movedim(0, -2).contiguous()


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, dense: Tensor, operator: SparseOperator) -> Tensor:
        ctx.operator = operator
        return operator.multiply(dense).detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.operator.T(gradient), None
