"""The shots that a command reads: detection events, or raw records that are turned into them."""

import contextlib
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import stim
import torch

from qptorch.base.bits import ShotBits
from qptorch.base.caching import cached_property
from qptorch.base.errors import InputError
from qptorch.circuits.parsing.records import RecordConverter, is_dense
from qptorch.cli.flags import ShotFiles, warn_unused
from qptorch.files.shots import count_shots, read_shots, shot_format_of
from qptorch.files.sniffing import APPENDED_HINT
from qptorch.recordings.raw_records import reads_as_records

_RECORDS = "these look like raw measurement records; give them with --records, in place of --in"
_MAYBE_RECORDS = "; if these are raw measurement records, give them with --records"


class ShotInput:
    """Yields detections, and the observables' flips if they are appended or come from records."""

    def __init__(self, files: ShotFiles, circuit: stim.Circuit | None, detectors: int, observables: int) -> None:
        self.files, self.path, self.sizes = (
            files,
            files.records or files.in_,
            {"detectors": detectors, "observables": observables},
        )
        self.converter = None if circuit is None else RecordConverter(circuit)
        self.bits = detectors + observables * files.in_includes_appended_observables
        if not files.records:
            warn_unused("without --records", sweep_bits=files.sweep_bits, sweep_bits_format=files.sweep_bits_format)
        elif self.converter is None:
            raise InputError("--records needs --circuit, which says how they make up the detectors")
        elif files.in_includes_appended_observables:
            raise InputError("--records holds measurements alone; leave out --in_includes_appended_observables")
        else:
            self.bits = self.converter.circuit.num_measurements
        self.format = shot_format_of(self.path, files.in_format, self.bits)

    @cached_property
    def total(self) -> int | None:
        """For progress. It takes a pass over a text file."""
        return count_shots(self.path, self.format, self.bits)

    def __iter__(self) -> Iterator[tuple[ShotBits, np.ndarray]]:
        if self.files.records and self.converter:
            yield from self._converted(self.converter)
            return
        detectors, kind = (
            self.sizes["detectors"],
            "both" if self.files.in_includes_appended_observables else "detectors",
        )
        pieces = read_shots(self.path, self.format, kind=kind, **self.sizes)
        for piece in itertools.chain(self._first_unless_records(pieces), pieces):
            yield piece.leading(detectors), piece.dense(slice(detectors, None)).numpy()

    def detections(self) -> Iterator[np.ndarray]:
        return (detections.dense().numpy() for detections, _ in self)

    def _records(self, converter: RecordConverter) -> Iterator[ShotBits]:
        count = converter.circuit.num_measurements
        return read_shots(
            self.path, shot_format_of(self.path, self.files.in_format, count), detectors=count, kind="measurements"
        )

    def _converted(self, converter: RecordConverter) -> Iterator[tuple[ShotBits, np.ndarray]]:
        path, width, sweeps = self.files.sweep_bits, converter.circuit.num_sweep_bits, None
        if not width:
            warn_unused("to a circuit that reads none", sweep_bits=path)
        elif path:
            named = shot_format_of(path, self.files.sweep_bits_format, width)
            sweeps = read_shots(path, named, detectors=width, kind="sweep bits")
        else:
            converter.warn_of_missing_sweep_bits("--sweep_bits")
        held = torch.zeros(0, -(-width // 8), dtype=torch.uint8)
        for records in self._records(converter):
            while sweeps and len(held) < records.shots:
                if (more := next(sweeps, None)) is None:
                    raise InputError(f"{self.path} has more shots than {path}")
                held = torch.cat([held, more.values])
            detections, flips = converter(records, ShotBits(held[: records.shots], width) if sweeps else None)
            held = held[records.shots :]
            yield detections, flips.numpy()
        if sweeps and (len(held) or any(more.shots for more in sweeps)):
            raise InputError(f"{path} has more shots than {self.path}")

    def _first_unless_records(self, pieces: Iterator[ShotBits]) -> list[ShotBits]:
        """The first piece. Records may not fit the detectors' width, or may fit it by chance."""
        if not (converter := self.converter):
            return list(itertools.islice(pieces, 1))
        try:
            with warnings.catch_warnings(record=True, action="always") as doubts:
                first = list(itertools.islice(pieces, 1))
        except InputError as error:
            raise InputError(self._misfit(converter, str(error))) from None
        is_records = None
        if first and ((dense := is_dense(first[0])) or self._is_as_wide_as_records(converter)):
            records = self._as_records(converter, first[0])
            is_records = self._reads_as_records(converter, records)
            if (records and dense and converter.fit_better(first[0], records)) or (is_records and doubts):
                raise InputError(f"{self.path} does not hold detections: {_RECORDS}")
        if is_records:
            warnings.warn(f"{self.path} is read as detections, but {_RECORDS}", stacklevel=2)
        may_be_records = is_records is None and self._is_as_wide_as_records(converter)
        for doubt in (str(each.message) for each in doubts):
            warnings.warn(doubt + _MAYBE_RECORDS * (may_be_records and "bits set past" in doubt), stacklevel=2)
        return first

    def _misfit(self, converter: RecordConverter, error: str) -> str:
        records = self._as_records(converter, None)
        is_records = self._reads_as_records(converter, records) if APPENDED_HINT in error else None
        if is_records is False or not (records or f" has {converter.circuit.num_measurements} characters" in error):
            return error
        return f"{error.replace(APPENDED_HINT, '') if is_records else error}; {_RECORDS}"

    def _is_as_wide_as_records(self, converter: RecordConverter) -> bool:
        unit = 8 if self.format == "b8" else 1
        return -(-converter.circuit.num_measurements // unit) == -(-self.bits // unit)

    def _reads_as_records(self, converter: RecordConverter, records: ShotBits | None) -> bool | None:
        appended = converter.circuit.num_measurements == sum(self.sizes.values())
        is_in_doubt = records and (appended or self._is_as_wide_as_records(converter))
        return reads_as_records(converter, records) if records and is_in_doubt else None

    def _as_records(self, converter: RecordConverter, first: ShotBits | None) -> ShotBits | None:
        """The input's start as records, if it can be read so. A pipe cannot be read twice."""
        count = converter.circuit.num_measurements
        if Path(self.path).is_file():
            with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
                return next(self._records(converter), None)
        elif first and count and self.format == "b8":
            data, size = first.values.flatten(), -(-count // 8)
            return ShotBits(data[: len(data) // size * size].view(-1, size), count)
        return None
