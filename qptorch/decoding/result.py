"""What a decoder returns."""

import dataclasses
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from qptorch.base.predictions import as_predictions, by_value, from_value


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Result:
    """What `Decoder.decode_detailed` returns. Tensors are on the device of the detections.

    `predictions` is bool [shots, observables], and `corrections` is bool [shots, mechanisms].
    `converged`, bool [shots], says that BP or matching alone sufficed in every window.
    `confidence`, float32 [shots], is the log-odds that the prediction is right; only `tiered` and `deep` give it.
    `density`, float32 [shots, cycles, qubits], is the quasiparticle density, from the decoders that sense.
    `noise` maps the other kinds that they sense to error probabilities of the same shape.
    `observable_confidence`, float32 [shots, observables], is the log-odds for each one alone, if it was asked for.
    `alarm`, bool [shots], says that the sensor took the shot for struck. It is None if the sensor has no alarm.

    >>> import qptorch
    >>> result = qptorch.Decoder(qptorch.surface_code(3, cycles=2)).decode_detailed([[0] * 16])
    >>> result.confidence.shape, list(result.noise)
    (torch.Size([1]), ['dephasing', 'readout', 'gate'])
    """

    predictions: Tensor
    converged: Tensor
    corrections: Tensor | None
    density: Tensor | None
    confidence: Tensor | None = None
    noise: dict[str, Tensor] = dataclasses.field(default_factory=dict)
    observable_confidence: Tensor | None = None
    alarm: Tensor | None = None

    def __reduce__(self) -> tuple[Callable, tuple]:
        return _unpickled, ({name: by_value(x) for name, x in tensors_of(self)}, list(self.noise))

    def __repr__(self) -> str:
        return f"<qptorch.Result: {', '.join(f'{name} {list(x.shape)}' for name, x in tensors_of(self))}>"


def for_users(result: Result) -> Result:
    return mapped(result, lambda values: as_predictions(values) if values.dtype == torch.bool else values)


def _unpickled(values: dict[str, tuple], kinds: list[str]) -> Result:
    tensors: dict = {"corrections": None, "density": None} | {name: from_value(*each) for name, each in values.items()}
    return for_users(Result(noise={kind: tensors.pop(kind) for kind in kinds}, **tensors))


def tensors_of(result: Result) -> Iterator[tuple[str, Tensor]]:
    return ((name, x) for name, x in (vars(result) | result.noise).items() if isinstance(x, Tensor))


def mapped(result: Result, change: Callable[[Tensor], Tensor]) -> Result:
    changed: dict = {name: change(x) for name, x in tensors_of(result)}
    return dataclasses.replace(result, noise={kind: changed.pop(kind) for kind in result.noise}, **changed)
