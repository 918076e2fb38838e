"""The shots of `qptorch decode`, in step with the files of what the chip reports about them."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qptorch.base.bits import ShotBits
from qptorch.base.errors import InputError
from qptorch.circuits.model.fault_model import folded_of
from qptorch.circuits.parsing.records import density
from qptorch.cli.shot_input import ShotInput
from qptorch.decoding.pipeline import Pipeline
from qptorch.decoding.side_information import SideInformation, require_shape
from qptorch.files.rows import read_rows

_PIECE_BYTES = 1 << 28
_MOST_FIRED, _MOST_EXCESS = 0.2, 5  # both are past what a burst on a decodable chip gives


def pieces_with_side_information(
    source: ShotInput, paths: dict[str, Path], pipeline: Pipeline
) -> Iterator[tuple[ShotBits, np.ndarray, SideInformation]]:
    """`paths` are by the fields of `SideInformation`."""
    with contextlib.ExitStack() as stack:
        readers = {name: stack.enter_context(read_rows(path)) for name, path in paths.items()}
        for name, reader in readers.items():
            try:
                require_shape(name, reader.shape, pipeline.side_map, reader.shots)
            except InputError as error:
                raise InputError(f"{reader.path}: {error}") from None
        step = max(_PIECE_BYTES // max(sum(reader.row_bytes for reader in readers.values()), 1), 1)
        for index, (piece, flips) in enumerate(source):
            if not index and source.converter is None and not paths:
                _warn_of_records(source, piece, pipeline)
            for part in (slice(first, first + step) for first in range(0, piece.shots, step)):
                own = piece.rows(part)
                yield (
                    own,
                    flips[part],
                    SideInformation(**{name: reader.take(own.shots) for name, reader in readers.items()}),
                )
        for reader in readers.values():
            reader.require_spent()


def _warn_of_records(source: ShotInput, piece: ShotBits, pipeline: Pipeline) -> None:
    """Without a circuit, only their density can tell."""
    faults = folded_of(pipeline.model).short
    if piece.shots * piece.width >= 1000 and (fired := density(piece)) > _MOST_FIRED:
        expected = (faults.effects[: faults.num_detectors] @ faults.background).mean()
        if fired > _MOST_EXCESS * expected:
            warnings.warn(
                f"{fired:.0%} of the detectors fire in {source.path}, where the model expects {expected:.1%}; if these "
                "are raw measurement records, give them with --records and --circuit",
                stacklevel=2,
            )
