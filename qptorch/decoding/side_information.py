"""Side information, as users give it: what a chip reports about each shot besides its detections."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from qptorch.base.errors import InputError
from qptorch.base.tensors import CPU, as_tensor, compact_probabilities, first_invalid_shot
from qptorch.base.transfers import to_host
from qptorch.circuits.windowing.side_information import SideInformationMap
from qptorch.decoding.model_warnings import warn_of_tiny_priors
from qptorch.solvers.interface import SMALLEST_PRIOR

_AXES = {
    "error_probabilities": "errors",
    "mechanism_probabilities": "mechanisms",
    "measurement_errors": "measurements",
    "erased": "cycles, qubits",
}


class SideInformation(NamedTuple):
    """Arrays with a row for each shot, or None. They stay as they are, in a file perhaps, until a batch needs them."""

    error_probabilities: Any = None
    mechanism_probabilities: Any = None
    measurement_errors: Any = None
    erased: Any = None

    def __bool__(self) -> bool:
        return any(each is not None for each in self)

    def given(self) -> dict[str, Any]:
        return {name: values for name, values in self._asdict().items() if values is not None}

    def as_arrays(self) -> Self:
        return type(self)(**{name: _as_array(values, name) for name, values in self.given().items()})

    def of_one_shot(self) -> Self:
        """With an axis of shots, where they have none."""
        arrays = self.as_arrays().given().items()
        return type(self)(**{name: x[None] if x.ndim == 1 + (name == "erased") else x for name, x in arrays})

    def checked(self, side_map: SideInformationMap, shots: int, cycles: range | None = None) -> Self:
        """Each must cover the whole run, or else those `cycles`."""
        arrays = self.as_arrays()
        if self.error_probabilities is not None and self.mechanism_probabilities is not None:
            raise InputError("error_probabilities and mechanism_probabilities each replace the priors; give only one")
        for name, values in arrays.given().items():
            require_shape(name, tuple(values.shape), side_map, shots, cycles)
        return arrays

    def rows(self, shots: slice | Tensor) -> Self:
        chosen = shots if isinstance(shots, slice) else shots.tolist()
        return type(self)(**{name: values[chosen] for name, values in self.given().items()})

    def bytes_per_shot(self) -> int:
        return sum(4 * math.prod(values.shape[1:]) for values in self.given().values())

    def loaded(self, first_shot: int) -> Self:
        """With their values checked. Probabilities are tensors on the host, unless sparse; `erased` is NumPy's."""
        loaded = {}
        for name, values in self.given().items():
            if scipy.sparse.issparse(values):
                if len(wrong := np.flatnonzero(~((values.data >= 0) & (values.data <= 1)))):
                    shot = first_shot + values.indptr.searchsorted(wrong[0], "right") - 1
                    raise _wrong_value(name, shot, [int(values.indices[wrong[0]])], values.data[wrong[0]])
                warn_of_tiny_priors(values.data, name)
                loaded[name] = values
            else:
                tensor = _valid(to_host(as_tensor(values, name))[0], name, first_shot)
                loaded[name] = tensor.bool().numpy() if name == "erased" else compact_probabilities(tensor)
        return type(self)(**loaded)


NO_SIDE_INFORMATION = SideInformation()


def _as_array(values: Any, name: str) -> Any:
    if isinstance(values, Tensor) and values.layout != torch.strided:
        entries = values.detach().to(CPU).to_sparse_coo().coalesce()
        values = scipy.sparse.coo_array(
            (entries.values().double().numpy(), tuple(entries.indices().numpy())), values.shape
        )
    if scipy.sparse.issparse(values):
        if not name.endswith("probabilities") or values.ndim > 2 or values.dtype.kind not in "biuf":
            raise InputError(f"{name} must be a dense array; only priors may be a sparse matrix, of real numbers")
        return scipy.sparse.csr_array(values.reshape(1, -1) if values.ndim == 1 else values)
    array = values if isinstance(values, np.ndarray) else as_tensor(values, name)
    if array.is_complex() if isinstance(array, Tensor) else array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be an array of real numbers")
    return array


def require_shape(
    name: str, shape: tuple[int, ...], side_map: SideInformationMap, shots: int, cycles: range | None = None
) -> None:
    if shape not in (shapes := [(shots, *each) for each in _shapes(name, side_map, cycles)]):
        sizes = " or ".join(dict.fromkeys(str(list(each)) for each in shapes))
        raise InputError(f"{name} must be [shots, {_AXES[name]}], which is {sizes}, not {list(shape)}")


def _shapes(name: str, side_map: SideInformationMap, cycles: range | None) -> list[tuple[int, ...]]:
    timeline = side_map.timeline
    spans = [(0, timeline.cycles)] if cycles is None else [(cycles.start, cycles.stop), (0, timeline.cycles)]
    if name == "error_probabilities":
        if not len(side_map.error_mechanisms):
            raise InputError("error_probabilities needs a model that lists errors; give mechanism_probabilities")
        return [
            (len(side_map.errors(*span) if cycles and span == spans[0] else side_map.error_mechanisms),)
            for span in spans
        ]
    if name == "mechanism_probabilities":
        return [(timeline.first_column(end) - timeline.first_column(start),) for start, end in spans]
    circuit = side_map.circuit(name)
    if name == "measurement_errors":
        return [(timeline.first_record(end) - timeline.first_record(start),) for start, end in spans]
    return [(end - start, qubits) for start, end in spans for qubits in (len(side_map.qubits), circuit.num_qubits)]


def _valid(values: Tensor, name: str, first_shot: int) -> Tensor:
    if values.dtype == torch.bool or not values.numel():
        return values
    values = values if values.is_floating_point() else values.float()
    least, most = torch.aminmax(values)  # NaN, if any is
    if name == "erased" or not (least >= 0 and most <= 1):
        is_valid = (values == 0) | (values == 1) if name == "erased" else (values >= 0) & (values <= 1)
        if wrong := first_invalid_shot(values, is_valid):
            raise _wrong_value(name, first_shot + wrong[0], *wrong[1:])
    if least < SMALLEST_PRIOR and name != "erased":
        warn_of_tiny_priors(values, name)
    return values


def _wrong_value(name: str, shot: int, place: list[int], value: float) -> InputError:
    allowed = "only 0 and 1" if name == "erased" else "probabilities from 0 to 1"
    return InputError(f"{name} must hold {allowed}, but shot {shot} has {value:g} at {place}")
