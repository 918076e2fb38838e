"""The rows of a run that are still needed."""

import torch
from torch import Tensor

from qptorch.base.tensors import CPU


class RollingRows:
    """[shots, rows], addressed by the rows of the whole run. A row is zero until something changes it."""

    def __init__(self, shots: int, dtype: torch.dtype = torch.bool) -> None:
        self.values, self.first = torch.zeros(shots, 0, dtype=dtype, device=CPU), 0

    @property
    def end(self) -> int:
        return self.first + self.values.shape[1]

    def append(self, values: Tensor) -> None:
        self.values = torch.cat([self.values, values], dim=1) if self.values.shape[1] else values

    def between(self, first: int, last: int) -> Tensor:
        if last > self.end:
            self.append(self.values.new_zeros(len(self.values), last - self.end))
        return self.values[:, first - self.first : last - self.first]

    def flip(self, first: int, bits: Tensor, shots: Tensor | None = None) -> None:
        self.between(first, first + bits.shape[1])[slice(None) if shots is None else shots] ^= bits

    def forget_before(self, row: int) -> None:
        self.values, self.first = self.values[:, row - self.first :], row
