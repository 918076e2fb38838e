"""Text as editors and spreadsheets save it: any byte-order mark, UTF-16, any line ending."""

import codecs
import contextlib
import io
import sys
from collections.abc import Iterator
from typing import IO

from qptorch.base import limits
from qptorch.base.errors import InputError
from qptorch.files.atomic import PathLike
from qptorch.files.names import system_name

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_BLOCK_BYTES = 1 << 20
_DOS_END_OF_FILE = "\x1a"


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 are nearly always Windows-1252, in a title or a comment."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("qptorch-windows", _as_windows_text)


@contextlib.contextmanager
def open_input(path: PathLike) -> Iterator[IO[bytes]]:
    """A file, a pipe, or standard input for `-`. Read it once, from the start."""
    if str(path) == "-":
        yield sys.stdin.buffer
        return
    with contextlib.ExitStack() as stack:
        try:
            file = stack.enter_context(open(system_name(path), "rb"))
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
        yield file


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if len(head) > 1 and (head[0] == 0) != (head[1] == 0):
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def _blocks(path: PathLike) -> Iterator[str]:
    with open_input(path) as file:
        block = file.read(_BLOCK_BYTES)
        encoding = _encoding(block)
        errors = "qptorch-windows" if encoding == "utf-8-sig" else "strict"
        decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(errors), translate=True)
        while True:
            try:
                text = decoder.decode(block, final=not block)
            except UnicodeError:
                text = "\0"
            if "\0" in text:
                raise InputError(f"{path} is not a text file; check the file and its format")
            yield text.replace("\ufeff", "").replace(_DOS_END_OF_FILE, "").replace("\xa0", " ")
            if not block:
                return
            block = file.read(_BLOCK_BYTES)


def read_lines(path: PathLike) -> Iterator[str]:
    """Streams the lines, without their endings."""
    rest = ""
    for text in _blocks(path):
        *lines, rest = (rest + text).split("\n")
        limits.require_within(f"a line's length in {path}", len(rest), limits.TEXT_BYTES // 16, "check its format")
        yield from lines
    if rest:
        yield rest


def read_text(path: PathLike) -> str:
    parts, size = [], 0
    for text in _blocks(path):
        size += len(text)
        limits.require_within(f"the size of {path}", size, limits.TEXT_BYTES, "check that it is the right file")
        parts.append(text)
    return "".join(parts)
