"""Raw measurement records, as a chip stores them. Stim turns them into detections."""

import warnings
from typing import Any

import numpy as np
import stim
import torch
from torch import Tensor

from qptorch.base.bits import ShotBits, packed_bits
from qptorch.base.caching import cached_property
from qptorch.base.errors import InputError, first_line

_SNIFFED_SHOTS, _SNIFFED_BITS = 256, 1 << 14
_TELLING_ONES = 16  # a few detections fit either reading by chance
_DENSE = 0.05  # records are denser, as many of them are coins


def has_width_of_records(circuit: stim.Circuit, width: int, packed: bool = False) -> bool:
    records, detectors = (
        -(-count // (8 if packed else 1)) for count in (circuit.num_measurements, circuit.num_detectors)
    )
    return width == records != detectors


class RecordConverter:
    def __init__(self, circuit: stim.Circuit) -> None:
        self.circuit = circuit

    def __reduce__(self) -> tuple[type, tuple[stim.Circuit]]:
        return RecordConverter, (self.circuit,)

    @cached_property
    def _compiled(self) -> stim.CompiledMeasurementsToDetectionEventsConverter:
        return self.circuit.compile_m2d_converter()

    def from_arrays(self, records: Any, sweep_bits: Any, packed: bool) -> tuple[ShotBits, Tensor]:
        bits = ShotBits.checked(records, self.circuit.num_measurements, "records", packed)
        if sweep_bits is None:
            self.warn_of_missing_sweep_bits("sweep_bits")
            return self(bits, None)
        sweep = ShotBits.checked(sweep_bits, self.circuit.num_sweep_bits, "sweep_bits", packed)
        if sweep.shots != bits.shots:
            raise InputError(f"records has {bits.shots} shots, but sweep_bits has {sweep.shots}")
        return self(bits, sweep)

    def warn_of_missing_sweep_bits(self, name: str) -> None:
        if count := self.circuit.num_sweep_bits:
            warnings.warn(f"the circuit reads {count} sweep bits, which are taken as 0 without {name}", stacklevel=4)

    def __call__(self, records: ShotBits, sweep_bits: ShotBits | None) -> tuple[ShotBits, Tensor]:
        """The detections and the observables' recorded flips, on the device of the records."""
        try:
            converted = self._compiled.convert(
                measurements=_packed(records),
                sweep_bits=_packed(sweep_bits) if sweep_bits and sweep_bits.width else None,
                separate_observables=True,
                bit_packed=True,
            )
        except (ValueError, IndexError) as error:
            raise InputError(f"Stim cannot convert the records: {first_line(error)}") from None
        detections, flips = (torch.from_numpy(each).to(records.values.device) for each in converted)
        return ShotBits(detections, self.circuit.num_detectors), ShotBits(flips, self.circuit.num_observables).dense()

    def fit_better(self, as_detections: ShotBits, as_records: ShotBits) -> bool:
        """Whether data give far fewer detections when read as records. Converting true detections adds more."""
        if not as_records.shots or int(_head(as_detections).count_nonzero()) < _TELLING_ONES:
            return False
        return 2 * density(self(as_records.rows(slice(_SNIFFED_SHOTS)), None)[0]) < density(as_detections)


def is_dense(bits: ShotBits) -> bool:
    return density(bits) > _DENSE


def _packed(bits: ShotBits) -> np.ndarray:
    values = bits.values.cpu()
    return (packed_bits(values) if values.dtype == torch.bool else values).contiguous().numpy()


def _head(bits: ShotBits) -> torch.Tensor:
    return bits.rows(slice(_SNIFFED_SHOTS)).dense(slice(_SNIFFED_BITS))


def density(bits: ShotBits) -> float:
    """Of the ones, near the start."""
    head = _head(bits)
    return int(head.count_nonzero()) / max(head.numel(), 1)
