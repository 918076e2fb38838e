"""The table `errors` of a hardware file: T1, T2, readout and gate errors, for all qubits and for single ones."""

import os
import re
import statistics
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Literal, Self

import pydantic
import stim
from pydantic import Field, NonNegativeInt, PositiveFloat

from qptorch.base.errors import InputError
from qptorch.base.settings import Settings
from qptorch.circuits.hardware.calibration_files import read_calibration
from qptorch.circuits.parsing.steps import is_noisy
from qptorch.files.atomic import PathLike


class QubitRates(Settings):
    """A gate's error is its average infidelity, as randomised benchmarking reports it."""

    t1_us: PositiveFloat | None = None
    t2_us: PositiveFloat | None = None
    readout_error: float | None = Field(None, ge=0, le=1)
    one_qubit_error: float | None = Field(None, ge=0, le=1)

    usual_ranges: ClassVar = {"t1_us": (0.1, 1e5), "t2_us": (0.1, 1e5)}


class PairRates(Settings):
    two_qubit_error: float | None = Field(None, ge=0, le=1)


class ErrorRates(QubitRates, PairRates):
    """`qubits` and `pairs` have the chip's numbers. `layout` lists those of the circuit's qubits, in rising order."""

    qubits: dict[NonNegativeInt, QubitRates] = Field({})
    pairs: dict[str, PairRates] = Field({})
    layout: list[NonNegativeInt] = Field([])
    circuit_noise: Literal["add", "replace"] = "add"
    times: dict[str, float] = Field({})  # of gates, where a file gives them

    @pydantic.field_validator("pairs")
    @classmethod
    def _name_pairs_alike(cls, pairs: dict[str, PairRates]) -> dict[str, PairRates]:
        if misnamed := [name for name in pairs if not re.fullmatch(r"\s*\d+[-_, ]+\d+\s*", name)]:
            raise InputError(f'a pair is named by its two qubits, as in "3-4", not {misnamed[0]!r}')
        return {"-".join(str(int(x)) for x in re.findall(r"\d+", name)): rates for name, rates in pairs.items()}

    @classmethod
    def of(cls, source: Mapping[str, Any] | PathLike, name: str = "errors") -> Self:
        """The table's own values for a qubit or a pair win over those of its `files`."""
        values: dict[str, Any] = dict(source) if isinstance(source, Mapping) else {"files": source}
        files, merged = values.pop("files", []), dict[str, Any]()
        for path in [files] if isinstance(files, str | os.PathLike) else files:
            cls.parse(own := read_calibration(path), str(path))
            merged = _merged(merged, own)
        return cls.parse(_merged(merged, values), name)

    def falls_back_on_baseline(self, circuit: stim.Circuit) -> bool:
        """The baseline T1 stays, unless another or the circuit's noise stands for it."""
        has_t1 = any(each.t1_us for each in (self, *self.qubits.values()))
        return not has_t1 and (self.circuit_noise == "replace" or not is_noisy(circuit))

    def placed(self, qubits: Sequence[int]) -> dict[int, int]:
        """From the circuit's qubits to the chip's."""
        if self.layout and len({*self.layout}) != len(self.layout):
            raise InputError("the layout has a qubit twice")
        if self.layout and len(self.layout) != len(qubits):
            raise InputError(f"the layout has {len(self.layout)} qubits, and the circuit's gates act on {len(qubits)}")
        places = dict(zip(qubits, self.layout or qubits, strict=True))
        if self.qubits and not self.qubits.keys() & places.values():
            warnings.warn(
                "the qubits that have errors of their own are not in the circuit; give a layout", stacklevel=4
            )
        return places

    def for_qubits(self, name: str, qubits: Iterable[int]) -> list[float | None]:
        return self._filled(name, self.qubits.values(), {str(qubit): self.qubits.get(qubit) for qubit in qubits})

    def for_pairs(self, pairs: Iterable[tuple[int, int]]) -> list[float | None]:
        own = {f"{a}-{b}": self.pairs.get(f"{a}-{b}") or self.pairs.get(f"{b}-{a}") for a, b in pairs}
        return self._filled("two_qubit_error", self.pairs.values(), own)

    def _filled(self, name: str, known: Iterable[Settings], own: dict[str, Any]) -> list[float | None]:
        """Those without a value get the table's own, or else the median of the others."""
        values, usual = {key: getattr(rates, name, None) for key, rates in own.items()}, getattr(self, name)
        others = [value for rates in known if (value := getattr(rates, name)) is not None]
        if usual is None and others and (lacking := [key for key, value in values.items() if value is None]):
            usual, count = statistics.median(others), f"{len(lacking)} of {len(values)}"
            message = f"{count} have no {name} on the chip ({lacking[0]} is the first), and get the median, {usual:.3g}"
            warnings.warn(f"{message}; check the layout, or set {name} for all", stacklevel=5)
        return [usual if value is None else value for value in values.values()]


def _merged(first: Any, second: Any) -> Any:
    if not (isinstance(first, Mapping) and isinstance(second, Mapping)):
        return second
    first, second = ({str(key): value for key, value in each.items()} for each in (first, second))
    return first | {key: _merged(first.get(key), value) for key, value in second.items()}
