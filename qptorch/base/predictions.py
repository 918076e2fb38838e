"""A tensor that also behaves as PyMatching's arrays do, so that a failure count means the same with either."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

_TORCH_SAVE_PROTOCOL = 2


def _elementwise(compare: Callable[[Any, Any], Any], name: str) -> Callable[[Tensor, Any], Any]:
    def method(self: Tensor, other: Any) -> Any:
        if isinstance(other, np.ndarray | list):
            return compare(self.detach().cpu().numpy(), other)
        return getattr(Tensor, name)(self, other)

    return method


class Bits(Tensor):
    """Beside a NumPy array, on either side, comparisons give a NumPy array. A plain tensor gives the scalar True.

    Results that hold bits stay `Bits`. Every other result is a plain tensor.
    """

    __eq__ = _elementwise(operator.eq, "__eq__")
    __ne__ = _elementwise(operator.ne, "__ne__")
    __xor__ = __rxor__ = _elementwise(operator.xor, "__xor__")
    __hash__ = Tensor.__hash__

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            result = function(*args, **(kwargs or {}))
            keeps = type(result) is Tensor and result.dtype in (torch.bool, torch.uint8) and result.ndim
            return result.as_subclass(cls) if keeps else result

    def __reduce_ex__(self, protocol: Any) -> Any:
        if protocol > _TORCH_SAVE_PROTOCOL:
            return _unpickled_bits, by_value(self)
        # `torch.load` takes no class of ours. NumPy compares elementwise with any tensor that ranks below it.
        plain = self.as_subclass(Tensor)
        plain.__array_priority__ = -1
        return plain.__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.clone()

    def __repr__(self, **options: Any) -> str:  # type: ignore[override]
        return repr(self.as_subclass(Tensor))

    # NumPy's functions call these methods with their own keywords.
    def sum(self, *arguments: Any, **options: Any) -> Any:
        return self._reduce("sum", arguments, options)

    def any(self, *arguments: Any, **options: Any) -> Any:
        return self._reduce("any", arguments, options)

    def all(self, *arguments: Any, **options: Any) -> Any:
        return self._reduce("all", arguments, options)

    def mean(self, *arguments: Any, **options: Any) -> Any:
        return self._reduce("mean", arguments, options)

    def _reduce(self, name: str, arguments: tuple, options: dict[str, Any]) -> Any:
        if "axis" in options and "out" in options:
            return getattr(self.cpu().numpy(), name)(*arguments, **options)
        return getattr(Tensor, name)(self, *arguments, **options)


def by_value(values: Tensor) -> tuple[np.ndarray, str]:
    """For a pickle. Between processes torch shares a tensor through an open file, and those run out."""
    return values.detach().cpu().numpy(), str(values.device)


def from_value(values: np.ndarray, device: str) -> Tensor:
    return torch.from_numpy(np.require(values, requirements="W")).to(device)


def _unpickled_bits(values: np.ndarray, device: str) -> Tensor:
    return as_predictions(from_value(values, device))


def as_predictions(values: Tensor) -> Tensor:
    return values.as_subclass(Bits)
