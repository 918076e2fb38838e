"""Stim's six shot formats, streamed. We cut the stream between shots, and Stim parses each piece."""

import contextlib
import itertools
import re
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import stim
import torch

from qptorch.base import limits
from qptorch.base.bits import ShotBits
from qptorch.base.errors import InputError, choose, first_line
from qptorch.files.atomic import PathLike, atomic_output
from qptorch.files.sniffing import APPENDED_HINT, BINARY_FORMATS, require_plausible
from qptorch.files.text import open_input, read_lines
from qptorch.files.titles import is_prose, note_title

SHOT_FORMATS = ("01", "b8", "r8", "ptb64", "hits", "dets")
RECORD_KINDS = ("measurements", "sweep bits")
_LINES = {"01": re.compile(r"[01]*"), "dets": re.compile(r"shot( [DLM]\d+)*"), "hits": re.compile(r"[\d,]*")}
_PIECE_BITS, _LARGEST_PIECE_BITS = 1 << 24, 1 << 27  # of a piece; the second holds where 64 shots are more
_TRANSPOSED_SHOTS = 64


def shot_format_of(path: PathLike, stated: str | None, bits: int) -> str:
    """The format that is stated, or else the extension's. A file that reads as `01` does so under any name."""
    if stated is not None:
        return choose("shot format", stated, SHOT_FORMATS)
    named = Path(path).suffix.lower()[1:]
    return named if named in SHOT_FORMATS and not _reads_as_01(path, bits) else "01"


def _reads_as_01(path: PathLike, bits: int) -> bool:
    if not Path(path).is_file():  # a pipe cannot be read twice
        return True
    try:
        with warnings.catch_warnings(action="ignore"):
            lines = list(itertools.islice(_shot_lines(path, "01", bits, ""), min(_PIECE_BITS // max(bits, 1) + 1, 256)))
    except InputError:
        return False
    return bool(lines) and not "".join(lines).strip("01")


def count_shots(path: PathLike, shot_format: str, bits: int) -> int | None:
    """For progress: exact for a clean file, and None for a pipe."""
    if not Path(path).is_file() or not bits:
        return None
    if shot_format in ("b8", "ptb64"):
        return 8 * Path(path).stat().st_size // (bits + -bits % 8 * (shot_format == "b8"))
    with open_input(path) as file:
        blocks = (np.frombuffer(block, np.uint8) for block in iter(lambda: file.read(1 << 20), b""))
        if shot_format == "r8":
            return sum(int(runs.sum(dtype=np.int64) + (runs != 255).sum()) for runs in blocks) // (bits + 1)
        return sum(int((block == ord("\n")).sum()) for block in blocks)


def read_shots(
    path: PathLike, shot_format: str, *, detectors: int = 0, observables: int = 0, kind: str = "detectors"
) -> Iterator[ShotBits]:
    """Yields packed shots of one `kind`, or of `both` in a row. A `dets` file may always name both.

    For one of RECORD_KINDS, `detectors` is their number.
    """
    shot_format = choose("shot format", shot_format, SHOT_FORMATS)
    counts = {
        "num_detectors": detectors * (kind != "observables"),
        "num_observables": observables * (kind != "detectors"),
    }
    bits = sum(counts.values())
    if kind in RECORD_KINDS:
        counts, bits, observables = {"num_measurements": detectors}, detectors, 0
    misfit = (
        f"{path} does not hold {shot_format} shots of {bits} {'detectors and observables' if kind == 'both' else kind}"
    )
    if shot_format == "dets" and kind not in RECORD_KINDS:
        counts = {"num_detectors": detectors, "num_observables": observables}
    first_bit = detectors if shot_format == "dets" and kind == "observables" else 0
    with tempfile.TemporaryDirectory() as directory:
        scratch, appended = Path(directory, "piece"), observables * (kind == "detectors")
        for index, piece in enumerate(_pieces(path, shot_format, bits, misfit, appended)):
            if not index and shot_format in BINARY_FORMATS:
                require_plausible(path, piece, shot_format, bits, appended, misfit)
            scratch.write_bytes(piece)
            try:
                shots = stim.read_shot_data_file(path=str(scratch), format=shot_format, bit_packed=True, **counts)
            except (ValueError, RuntimeError, IndexError) as error:
                raise InputError(f"{misfit}: {first_line(error)}") from None
            read = ShotBits(torch.from_numpy(shots), first_bit + bits)
            yield ShotBits(read.dense(slice(first_bit, None)), bits) if first_bit else read.leading(bits)


def _pieces(path: PathLike, shot_format: str, bits: int, misfit: str, appended: int) -> Iterator[bytes]:
    shots = max(1, _PIECE_BITS // max(bits, 1) // _TRANSPOSED_SHOTS) * _TRANSPOSED_SHOTS
    if shot_format != "ptb64":
        shots = max(1, min(shots, _LARGEST_PIECE_BITS // max(bits, 1)))
    held = (bits + 7) // 8 if shot_format in ("b8", "r8") else bits * 8 if shot_format == "ptb64" else bits
    limits.require_within(f"the byte size of one record of {path}", held, limits.ARRAY_BYTES, "use b8, or a stream")
    if shot_format == "r8":
        yield from _run_length_pieces(path, bits, shots)
    elif shot_format in ("b8", "ptb64"):
        record = (bits + 7) // 8 if shot_format == "b8" else bits * 8
        if record == 0:
            raise InputError(f"{shot_format} cannot count shots that have no bits; use the 01 format for {path}")
        size = record * (shots if shot_format == "b8" else shots // _TRANSPOSED_SHOTS)
        with open_input(path) as file:
            # Where the length is known, a misfit shows before any work is done.
            left, piece = Path(path).stat().st_size % record if Path(path).is_file() else 0, file.read(size)
            while piece and not (left := left or len(piece) % record):
                yield piece
                piece = file.read(size)
            if left:
                require_plausible(path, piece, shot_format, bits, appended, misfit)
                hint = APPENDED_HINT * bool(appended)
                raise InputError(f"{misfit}: {left} bytes are left over after records of {record} bytes{hint}")
    else:
        lines = _shot_lines(path, shot_format, bits, misfit, appended)
        while group := list(itertools.islice(lines, shots)):
            yield "\n".join([*group, ""]).encode()


def _shot_lines(path: PathLike, shot_format: str, bits: int, misfit: str, appended: int = 0) -> Iterator[str]:
    may_be_title = True
    for number, text in enumerate(read_lines(path), 1):
        line = text.strip()
        # In `hits`, a blank line is a shot in which nothing fired.
        if line.startswith("#") or (not line and shot_format != "hits" and (bits or shot_format == "dets")):
            continue
        if shot_format == "dets":
            line = " ".join(line.upper().split()).replace("SHOT", "shot")
        elif shot_format == "hits":
            line = ",".join(re.findall(r"[^\s,;]+", line))
        if _LINES[shot_format].fullmatch(line) and (shot_format != "01" or len(line) == bits):
            if shot_format == "hits" and re.search(r"(?<!\d)0\d", line) and len(line) == bits > 2:
                raise InputError(f"{misfit}: line {number} is a shot of a `01` file; give that format")
            yield line
        elif may_be_title and _is_title(text):
            note_title(path, number, text)
        else:
            fault = f"has {len(line)} characters" if shot_format == "01" and len(line) != bits else "is no shot"
            others = [name for name, pattern in _LINES.items() if name != shot_format and pattern.fullmatch(line)]
            hint = (
                f"; it looks like `{others[0]}`"
                if others and not (shot_format == "01" and not line.strip("01"))
                else ""
            )
            hint = APPENDED_HINT if shot_format == "01" and len(line) == bits + appended > bits else hint
            raise InputError(f"{misfit}: line {number} {fault} ({text.strip()[:40]!r}){hint}")
        may_be_title = False


def _is_title(line: str) -> bool:
    """Prose, with nothing in it that could be part of a shot."""
    words = line.split()
    holds_data = re.search(r"(?i)\b[DLM]\d+\s*$|^\s*\S+\s+[DLM]\d|[01]{6}|\d,\d|^\W*\w+\W+\d+\s*$", line)
    is_phrase = len(words) > 1 and not re.search(r"\d", line)
    return not holds_data and is_prose(line, () if is_phrase else ["shot"])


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


def read_all_shots(pieces: Iterable[ShotBits], bits: int) -> np.ndarray:
    return np.concatenate([np.zeros((0, bits), bool), *(piece.dense().numpy() for piece in pieces)])


@contextlib.contextmanager
def shot_writer(path: PathLike, shot_format: str, kind: str) -> Iterator[Callable[[np.ndarray], None]]:
    """Yields a function that appends bool [shots, bits] of one kind, `detectors` or `observables`."""
    shot_format = choose("shot format", shot_format, SHOT_FORMATS)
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


def output_format_of(path: PathLike, stated: str | None) -> str:
    named = Path(path).suffix.lower()[1:]
    return stated or (named if named in SHOT_FORMATS else "01")
