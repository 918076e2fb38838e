"""Statistics in sinter's CSV, as a log that survives a kill at any byte."""

import contextlib
import io
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock
import sinter

from qptorch.base.errors import InputError
from qptorch.files.atomic import write_text
from qptorch.files.text import read_text
from qptorch.files.versions import check_version

MICRO = 1_000_000  # sinter's counts are whole numbers, so sums of errors are kept in millionths


def read_stats(path: Path) -> list[sinter.TaskStats]:
    """One entry for each task."""
    return _parse(_whole_lines(read_text(path), path), path)


def _whole_lines(text: str, path: Path) -> str:
    """Without a last line that was torn. A whole line of ours ends with the close of its counts."""
    lines = [line for line in text.split("\n") if line.strip()]
    if not lines or sinter.CSV_HEADER.startswith(text):
        return sinter.CSV_HEADER + "\n"
    if lines[0].replace(" ", "").lower() != sinter.CSV_HEADER.replace(" ", ""):
        raise InputError(f"{path} is not a sinter statistics file; its header must be: {sinter.CSV_HEADER.strip()}")
    torn = len(lines) > 1 and not text.endswith("\n") and not _is_whole(lines[-1], path)
    return "\n".join([sinter.CSV_HEADER, *lines[1 : len(lines) - torn], ""])


def _is_whole(line: str, path: Path) -> bool:
    try:
        (stats,) = _parse(f"{sinter.CSV_HEADER}\n{line}\n", path)
    except InputError:
        return False
    ours = isinstance(stats.json_metadata, dict) and "chunk_shots" in stats.json_metadata
    return bool(stats.custom_counts) or not ours


def _parse(text: str, path: Path) -> list[sinter.TaskStats]:
    try:
        stats = sinter.read_stats_from_csv_files(io.StringIO(text))
    except (ValueError, TypeError, AssertionError, AttributeError, KeyError):
        raise InputError(f"{path} has a damaged row before its last; mend or remove that row") from None
    for task in stats:
        if isinstance(task.json_metadata, dict):
            check_version("statistics", task.json_metadata.get("format_version"), path)
    return stats


@contextlib.contextmanager
def appending_stats(path: Path) -> Iterator[tuple[list[sinter.TaskStats], Callable[[sinter.TaskStats], None]]]:
    """Yields what the file holds, and a function that adds a row. Refuses a second writer."""
    path = path.resolve()
    if not path.parent.is_dir() or (path.exists() and not path.is_file()):
        raise InputError(f"cannot keep statistics in {path}: it must be a regular file, in a directory that exists")
    lock = filelock.FileLock(path.with_name(f".{path.name}.lock"))
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(f"another sweep is writing to {path}; wait for it, or use another --out") from None
    try:
        text = _whole_lines(read_text(path) if path.exists() else "", path)
        existing = _parse(text, path)
        if not path.exists() or path.read_bytes() != text.encode():
            write_text(path, text)
        with open(path, "ab", buffering=0) as file:
            yield existing, lambda stats: _append(file, f"{stats.to_csv_line()}\n".encode(), path)
    finally:
        lock.release()


def _append(file: io.FileIO, line: bytes, path: Path) -> None:
    size = file.tell()
    try:
        while line:
            line = line[file.write(line) :]
        os.fsync(file.fileno())
    except OSError as error:
        with contextlib.suppress(OSError):
            file.truncate(size)
        raise InputError(
            f"cannot add to {path}: {error.strerror}. Finished rows are kept; run again to resume"
        ) from None
