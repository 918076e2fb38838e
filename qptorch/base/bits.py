"""Shots of bits that stay as the caller stored them, packed or not, until something needs them otherwise."""

from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from qptorch.base.errors import InputError
from qptorch.base.tensors import CPU, as_bits, as_tensor


class ShotBits(NamedTuple):
    """`values` is bool [shots, width], or uint8 [shots, bytes] with the lowest bit first, as Stim packs them."""

    values: Tensor
    width: int

    @classmethod
    def checked(cls, values: Any, width: int, name: str, packed: bool = False) -> Self:
        if not packed:
            return cls(as_bits(values, width, name), width)
        values = as_tensor(values, name)
        if values.dtype != torch.uint8 or values.ndim != 2 or values.shape[1] != (width + 7) // 8:
            shape = f"[shots, {(width + 7) // 8}], not {values.dtype} {list(values.shape)}"
            raise InputError(f"bit-packed {name} must be uint8 of shape {shape}")
        return cls(values, width)

    @property
    def shots(self) -> int:
        return len(self.values)

    def leading(self, width: int) -> Self:
        """Where they are packed, the last byte may keep some later bits, which nothing reads."""
        return type(self)(self.values[:, : width if self.values.dtype == torch.bool else (width + 7) // 8], width)

    def rows(self, chosen: slice | Tensor) -> Self:
        return self._replace(values=self.values[chosen])

    def dense(self, bits: slice | np.ndarray = slice(None)) -> Tensor:
        """bool [shots, those bits]."""
        if isinstance(bits, np.ndarray):
            first, last = (int(bits.min()), int(bits.max()) + 1) if len(bits) else (0, 0)
            return self.dense(slice(first, last))[:, torch.from_numpy(bits - first).to(self.values.device)]
        if self.values.dtype == torch.bool:
            return self.values[:, bits]
        first, last, _ = bits.indices(self.width)
        return _unpacked(self.values[:, first // 8 : (last + 7) // 8])[:, first % 8 : first % 8 + last - first]

    def on_host(self) -> np.ndarray:
        """As the native kernels read them, with each row whole in memory."""
        values = self.values.to(CPU)
        return (values if values.stride(1) == 1 else values.contiguous()).numpy()


def _unpacked(packed: Tensor) -> Tensor:
    if packed.device == CPU:
        return torch.from_numpy(np.unpackbits(packed.numpy(), axis=1, bitorder="little").view(bool))
    places = torch.arange(8, dtype=torch.uint8, device=packed.device)
    return (packed[..., None] >> places & 1).flatten(1).bool()


def packed_bits(bits: Tensor) -> Tensor:
    if bits.shape[1] == 1:
        return bits.view(torch.uint8)
    if bits.device == CPU:
        return torch.from_numpy(np.packbits(bits.numpy(), axis=1, bitorder="little"))
    places = torch.arange(8, dtype=torch.uint8, device=bits.device)
    padded = torch.nn.functional.pad(bits.to(torch.uint8), (0, -bits.shape[1] % 8))
    return (padded.view(len(bits), padded.shape[1] // 8, 8) << places).sum(2, dtype=torch.uint8)
