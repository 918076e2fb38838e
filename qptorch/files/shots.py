"""Stim's six shot formats, streamed. We cut the stream between shots, and Stim parses each piece."""

import contextlib
import itertools
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Literal, get_args

import numpy as np
import stim

from qptorch.base.errors import InputError, first_line, unknown_choice
from qptorch.files.atomic import PathLike, atomic_output
from qptorch.files.text import open_input, read_lines

ShotFormat = Literal["01", "b8", "r8", "ptb64", "hits", "dets"]
_PIECE_BITS = 1 << 24
_TRANSPOSED_SHOTS = 64


def read_shots(
    path: PathLike, shot_format: str, *, detectors: int = 0, observables: int = 0, kind: str = "detectors"
) -> Iterator[np.ndarray]:
    """Yields bool [shots, bits] for the bits of one `kind`. A `dets` file may name both kinds."""
    if shot_format not in get_args(ShotFormat):
        raise unknown_choice("shot format", shot_format, get_args(ShotFormat))
    bits = detectors if kind == "detectors" else observables
    misfit = f"{path} does not hold {shot_format} shots of {bits} {kind}"
    counts = {f"num_{kind}": bits}
    if shot_format == "dets":
        counts = {"num_detectors": detectors, "num_observables": observables}
    first_bit = detectors if shot_format == "dets" and kind == "observables" else 0
    with tempfile.TemporaryDirectory() as directory:
        scratch = Path(directory, "piece")
        for piece in _pieces(path, shot_format, bits, misfit):
            scratch.write_bytes(piece)
            try:
                shots = stim.read_shot_data_file(path=str(scratch), format=shot_format, **counts)
            except (ValueError, RuntimeError, IndexError) as error:
                raise InputError(f"{misfit}: {first_line(error)}") from None
            yield shots[:, first_bit : first_bit + bits]


def _pieces(path: PathLike, shot_format: str, bits: int, misfit: str) -> Iterator[bytes]:
    shots = max(1, _PIECE_BITS // max(bits, 1) // _TRANSPOSED_SHOTS) * _TRANSPOSED_SHOTS
    if shot_format == "r8":
        yield from _run_length_pieces(path, bits, shots)
    elif shot_format in ("b8", "ptb64"):
        record = (bits + 7) // 8 if shot_format == "b8" else bits * 8
        if record == 0:
            raise InputError(f"{shot_format} cannot count shots that have no bits; use the 01 format for {path}")
        size = record * (shots if shot_format == "b8" else shots // _TRANSPOSED_SHOTS)
        with open_input(path) as file:
            # Where the length is known, a misfit shows before any work is done.
            left = Path(path).stat().st_size % record if Path(path).is_file() else 0
            while not left and (piece := file.read(size)) and not (left := len(piece) % record):
                yield piece
            if left:
                raise InputError(f"{misfit}: {left} bytes are left over after records of {record} bytes")
    else:
        lines = _shot_lines(path, shot_format, bits, misfit)
        while group := list(itertools.islice(lines, shots)):
            yield "\n".join([*group, ""]).encode()


def _shot_lines(path: PathLike, shot_format: str, bits: int, misfit: str) -> Iterator[str]:
    may_be_title = True
    for number, line in enumerate(read_lines(path), 1):
        line = line.strip()
        # In `hits`, a blank line is a shot in which nothing fired.
        if line.startswith("#") or (not line and shot_format != "hits" and (bits or shot_format == "dets")):
            continue
        if shot_format == "dets":
            line = " ".join(line.upper().split()).replace("SHOT", "shot")
        is_title = may_be_title and line[:1].isalpha() and line.split()[0] != "shot" and not line[1:2].isdigit()
        may_be_title = False
        if is_title:
            continue
        if shot_format == "01" and len(line) != bits:
            raise InputError(f"{misfit}: line {number} has {len(line)} characters")
        yield line.replace(" ", "").replace(";", ",") if shot_format == "hits" else line


def _run_length_pieces(path: PathLike, bits: int, shots: int) -> Iterator[bytes]:
    """A byte is a run of zeros and then a one, unless it is 255. A further one closes each shot."""
    rest = b""
    with open_input(path) as file:
        while block := file.read(1 << 16):
            rest += block
            runs = np.frombuffer(rest, np.uint8).astype(np.int64)
            ends = np.flatnonzero((np.cumsum(runs + (runs != 255)) % (bits + 1) == 0) & (runs != 255)) + 1
            if not len(ends) and len(rest) > bits + 1:
                break
            cuts = [0, *ends[shots - 1 : -1 : shots], *ends[-1:]]
            yield from (rest[start:end] for start, end in itertools.pairwise(cuts))
            rest = rest[cuts[-1] :]
    if rest:
        yield rest


def read_all_shots(pieces: Iterable[np.ndarray], bits: int) -> np.ndarray:
    return np.concatenate([np.zeros((0, bits), bool), *pieces])


@contextlib.contextmanager
def shot_writer(path: PathLike, shot_format: str, kind: str) -> Iterator[Callable[[np.ndarray], None]]:
    """Yields a function that appends bool [shots, bits] of one kind, `detectors` or `observables`."""
    waiting: list[np.ndarray] = []

    def append(shots: np.ndarray) -> None:
        shots = np.concatenate([*waiting, shots])
        whole = len(shots) - (len(shots) % _TRANSPOSED_SHOTS if shot_format == "ptb64" else 0)
        waiting[:] = [shots[whole:]]
        counts = {f"num_{kind}": shots.shape[1]}
        stim.write_shot_data_file(data=shots[:whole], path=str(scratch), format=shot_format, **counts)
        file.write(scratch.read_bytes())

    with atomic_output(path) as file, tempfile.TemporaryDirectory() as directory:
        scratch = Path(directory, "piece")
        yield append
        if waiting and len(waiting[0]):
            raise InputError(f"ptb64 holds multiples of 64 shots, and {len(waiting[0])} are over; use b8 for {path}")
