"""Outputs appear whole or not at all."""

import contextlib
import contextvars
import os
import secrets
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO

from qptorch.base.errors import InputError
from qptorch.files.names import system_name

PathLike = str | os.PathLike[str]
_STANDARD_OUTPUT = ("-", "/dev/stdout")


_waiting: contextvars.ContextVar[list[tuple[Path, Path]] | None] = contextvars.ContextVar("outputs", default=None)


@contextlib.contextmanager
def outputs_together() -> Iterator[None]:
    """Outputs that are written inside appear at its end, all of them or none."""
    waiting: list[tuple[Path, Path]] = []
    token = _waiting.set(waiting)
    try:
        yield
        for partial, target in waiting:  # a pipe may fail, so pipes go first
            if _is_stream(target):
                _send(partial, target)
        with _signals_held():
            for partial, target in waiting:
                if not _is_stream(target):
                    os.replace(partial, target)
    finally:
        _waiting.reset(token)
        for partial, _ in waiting:
            partial.unlink(missing_ok=True)


@contextlib.contextmanager
def _signals_held() -> Iterator[None]:
    caught: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    handlers = [signal.signal(number, lambda number, frame: caught.append(number)) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, handlers, strict=True):
            signal.signal(number, handler)
        for each in caught:
            signal.raise_signal(each)


def _is_stream(path: Path) -> bool:
    return str(path) in _STANDARD_OUTPUT or (path.exists() and not path.is_file())


def _send(spool: Path, path: Path) -> None:
    with (
        open(spool, "rb") as source,
        contextlib.nullcontext(sys.stdout.buffer) if str(path) in _STANDARD_OUTPUT else open(path, "wb") as pipe,
    ):
        shutil.copyfileobj(source, pipe)
        pipe.flush()


@contextlib.contextmanager
def atomic_output(path: PathLike) -> Iterator[IO[bytes]]:
    """A binary file that replaces `path` on success. A pipe, or `-`, gets its bytes at the end."""
    path, waiting = Path(system_name(path)), _waiting.get()
    if waiting is None:
        with outputs_together(), atomic_output(path) as file:
            yield file
        return
    require_writable(path)
    target = path if _is_stream(path) else path.resolve()
    directory = Path(tempfile.gettempdir()) if _is_stream(path) else target.parent
    partial = directory / f".{target.name[:100]}.{secrets.token_hex(4)}.partial"
    waiting.append((partial, target))
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, partial)
    except BaseException as error:
        waiting.remove((partial, target))
        with contextlib.suppress(OSError):
            partial.unlink()
        if isinstance(error, OSError) and error.filename in (None, str(partial)):
            raise InputError(f"cannot write {path}: {error.strerror}; choose another place") from None
        raise


def require_writable(path: Path, flag: str = "") -> None:
    name = f"{flag} {path}".strip()
    if path.is_dir():
        raise InputError(f"cannot write {name}: it is a directory; name a file in it")
    if not _is_stream(path) and not path.resolve().parent.is_dir():
        raise InputError(f"cannot write {name}: the directory {path.parent} does not exist; create it first")


@contextlib.contextmanager
def output_directory(path: Path) -> Iterator[None]:
    """Makes the directory for outputs that appear together, and removes it again if they do not."""
    missing = [each for each in (path, *path.parents) if not each.exists()]
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the directory --out {path}: {error.strerror}; choose another") from None
    try:
        with outputs_together():
            yield
    except BaseException:
        for each in missing:
            with contextlib.suppress(OSError):
                each.rmdir()
        raise


def write_text(path: PathLike, text: str) -> None:
    with atomic_output(path) as file:
        file.write(text.encode("utf-8", "surrogateescape"))


def check_paths(inputs: Mapping[str, Path | None], outputs: Mapping[str, Path | None]) -> None:
    """By flag. Inputs must be there, outputs must have a place, and no output may be an input or another output."""
    taken = {}
    if len(piped := [flag for flag, path in inputs.items() if str(path) == "-"]) > 1:
        raise InputError(f"{' and '.join(piped)} both read the standard input; name a file for one of them")
    for flag, path in inputs.items():
        if path is None or str(path) == "-":
            continue
        if not path.exists() or path.is_dir() or not os.access(path, os.R_OK):
            cause = "it is a directory" if path.is_dir() else "permission denied" if path.exists() else "no such file"
            raise InputError(f"cannot read {flag} {path}: {cause}; check the path and name a readable file")
        taken[path.resolve()] = flag
    for flag, path in outputs.items():
        if path is None:
            continue
        require_writable(path, flag)
        place = Path("-") if str(path) in _STANDARD_OUTPUT else path.resolve()
        if place in taken and (str(place) == "-" or not _is_stream(path)):
            raise InputError(f"{path} is named twice, by {taken[place]} and {flag}; give each its own file")
        taken[place] = flag
