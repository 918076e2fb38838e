"""Signs, in the bytes of a binary shot file, that it has another format or layout than the one it is read with."""

import re
import warnings

import numpy as np

from qptorch.base.errors import InputError
from qptorch.files.atomic import PathLike

BINARY_FORMATS = ("b8", "r8", "ptb64")
APPENDED_HINT = "; if the observables follow the detectors, add --in_includes_appended_observables"
_TEXT = {"01": rb"[01\r\n]+", "dets": rb"(shot|[DLM\d \r\n])+s?h?o?", "hits": rb"[\d, \r\n]+"}
_CONTAINERS = {b"PK\x03\x04": "a zip or .npz archive", b"\x93NUMPY": "a .npy array", b"\x1f\x8b\x08": "gzipped"}
_LEAST_BYTES = 6  # fewer could be text by chance
_LEAST_SHOTS = 8


def require_plausible(path: PathLike, head: bytes, shot_format: str, bits: int, appended: int, misfit: str) -> None:
    """`head` starts the file. `appended` observables may follow each shot's bits, though the caller expects none."""
    text = head[:4096].removeprefix(b"\xef\xbb\xbf")
    text = text[2:].replace(b"\0", b"") if text[:2] in (b"\xff\xfe", b"\xfe\xff") else text
    for name, pattern in _TEXT.items() if len(text) >= _LEAST_BYTES else ():
        is_lines = b"\n" in text or len(text) > 64
        # Runs of 10 zeros are line feeds in r8, so digits must show too.
        if is_lines and re.fullmatch(pattern, text) and (text.strip() or shot_format != "r8"):
            raise InputError(f"{misfit}: this is a `{name}` file; give that format")
    for mark, name in _CONTAINERS.items():
        if head.startswith(mark):
            raise InputError(f"{misfit}: it is {name}; unpack it to one of Stim's formats")
    data = np.frombuffer(head, np.uint8)
    if shot_format != "r8" and _is_run_lengths(data, bits):
        raise InputError(f"{misfit}: this is an `r8` file; give that format")
    if shot_format == "b8":
        _check_records(path, data, bits, appended, misfit)


def _is_run_lengths(data: np.ndarray, bits: int) -> bool:
    """In r8, a run ends exactly at the end of every shot. In other data that soon fails."""
    ends = np.cumsum(data.astype(np.int64) + (data != 255))
    shots = int(ends[-1]) // (bits + 1) if len(ends) else 0
    hits = np.count_nonzero((ends % (bits + 1) == 0) & (data != 255))
    mean_run = ends[-1] / len(data) if len(data) else 1
    return hits == shots >= _LEAST_SHOTS and shots * np.log(mean_run) > 20 and len(np.unique(data)) > 2


def _check_records(path: PathLike, data: np.ndarray, bits: int, appended: int, misfit: str) -> None:
    record, longer = (bits + 7) // 8, (bits + appended + 7) // 8
    if longer > record and _ends_in_padding(data, longer, bits + appended, record):
        raise InputError(f"{misfit}: its records are {longer} bytes long, and not {record}{APPENDED_HINT}")
    if bits % 8 and (data[record - 1 :: record] >> bits % 8).any():
        hint = APPENDED_HINT * bool(appended)
        warnings.warn(f"{path} has bits set past the {bits} of a b8 shot, which are ignored{hint}", stacklevel=2)


def _ends_in_padding(data: np.ndarray, size: int, bits: int, shorter: int) -> bool:
    """Whether the spare bits of records of this size are clear far more often than chance would have it."""
    spare, ends = 0xFF << (bits - 1) % 8 + 1 & 0xFF, np.arange(size - 1, len(data), size)
    if not len(ends) or (data[ends] & spare).any():
        return False
    # Read as shorter records, each of those bytes is one of a column, whose rate the others give.
    busy, columns = (data & spare) != 0, np.arange(len(data)) % shorter
    others = np.bincount(columns, minlength=shorter) - np.bincount(columns[ends], minlength=shorter)
    rates = np.bincount(columns, busy, shorter) / (others + 1)
    return bool(-np.log1p(-rates[columns[ends]]).sum() > 9)
