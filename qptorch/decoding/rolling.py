"""The rows of a run that are still needed."""

import torch
from torch import Tensor


class RollingRows:
    """bool [shots, rows], addressed by the rows of the whole run. A row is zero until something flips it."""

    def __init__(self, shots: int, device: torch.device) -> None:
        self.values, self.first = torch.zeros(shots, 0, dtype=torch.bool, device=device), 0

    def between(self, first: int, last: int) -> Tensor:
        if (missing := last - self.first - self.values.shape[1]) > 0:
            self.values = torch.cat([self.values, self.values.new_zeros(len(self.values), missing)], dim=1)
        return self.values[:, first - self.first : last - self.first]

    def flip(self, first: int, bits: Tensor, shots: Tensor | None = None) -> None:
        self.between(first, first + bits.shape[1])[slice(None) if shots is None else shots] ^= bits

    def forget_before(self, row: int) -> None:
        self.values, self.first = self.values[:, row - self.first :], row
