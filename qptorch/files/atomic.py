"""Outputs appear whole or not at all."""

import contextlib
import os
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from qptorch.base.errors import InputError

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def atomic_output(path: PathLike) -> Iterator[IO[bytes]]:
    """A binary file that replaces `path` on success. A pipe, or `-`, gets its bytes at the end."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a directory")
    to_stdout = str(path) in ("-", "/dev/stdout")
    if to_stdout or (path.exists() and not path.is_file()):
        with tempfile.TemporaryFile() as spool:
            yield spool
            spool.seek(0)
            with contextlib.nullcontext(sys.stdout.buffer) if to_stdout else open(path, "wb") as pipe:
                shutil.copyfileobj(spool, pipe)
                pipe.flush()
        return
    target = path.resolve()
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: the directory {path.parent} does not exist")
    partial = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with atomic_output(path) as file:
        file.write(text.encode())


def refuse_overwrites(inputs: list[Path | None], outputs: list[Path | None]) -> None:
    """No output may be an input, or another output."""
    taken = {path.resolve() for path in inputs if path and path.is_file()}
    for path in outputs:
        if path is None or str(path) == "-" or (path.exists() and not path.is_file()):
            continue
        if path.resolve() in taken:
            raise InputError(f"{path} is named twice, and writing it would destroy the other use")
        taken.add(path.resolve())
