"""Statistics in sinter's CSV, as a log that survives a kill at any byte."""

import collections
import contextlib
import csv
import io
import json
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock
import sinter

from qptorch.base.errors import InputError
from qptorch.files.atomic import write_text
from qptorch.files.text import read_text
from qptorch.files.versions import check_version

MICRO = 1_000_000  # sinter's counts are whole numbers, so sums of errors are kept in millionths
FEMTO = 10**15
CONFIDENCE_BINS = 16  # one unit of log-odds each; the last is open
_SEVEN_COLUMNS = "shots,errors,discards,seconds,decoder,strong_id,json_metadata"
_MARK, _MOST_MARKS = re.compile(r"shots_(\d+)_(\d+)"), 1000


def read_stats(path: Path) -> list[sinter.TaskStats]:
    """One entry for each task."""
    return _parse(_whole_lines(read_text(path), path), path)


def _whole_lines(text: str, path: Path) -> str:
    """Without a last line that was torn. A whole line of ours ends with the close of its counts."""
    lines = [line for line in text.split("\n") if line.strip()]
    if not lines or sinter.CSV_HEADER.startswith(text):
        return sinter.CSV_HEADER + "\n"
    if lines[0].replace(" ", "").lower() == _SEVEN_COLUMNS:  # an older sinter's
        lines = [sinter.CSV_HEADER, *(f"{line}," for line in lines[1:])]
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
    """As sinter's own reader does, which takes quadratic time over many custom counts."""
    totals: dict[str, dict[str, Any]] = {}
    limit = csv.field_size_limit(max(len(text), csv.field_size_limit()))
    try:
        for shots, errors, discards, seconds, decoder, name, about, counts in list(csv.reader(io.StringIO(text)))[1:]:
            if (total := totals.get(name := name.strip())) is None:
                total = totals[name] = {"decoder": decoder.strip(), "json_metadata": json.loads(about), "shots": 0}
                total |= {"errors": 0, "discards": 0, "seconds": 0.0, "custom_counts": collections.Counter()}
            for key, value in (("shots", shots), ("errors", errors), ("discards", discards)):
                total[key] += int(value)
            total["seconds"] += float(seconds)
            total["custom_counts"].update(json.loads(counts) if counts.strip() else {})
        stats = [sinter.TaskStats(strong_id=name, **total) for name, total in totals.items()]
    except (ValueError, TypeError, AssertionError, AttributeError, csv.Error):
        raise InputError(f"{path} has a damaged row before its last; mend or remove that row") from None
    finally:
        csv.field_size_limit(limit)
    for task in stats:
        if isinstance(task.json_metadata, dict):
            check_version("statistics", task.json_metadata.get("format_version"), path)
    return stats


def marked_ranges(stats: sinter.TaskStats) -> dict[int, int]:
    """Version 1 named the shots of each chunk in a custom count. Unmarked shots are the first that no mark names."""
    matches = filter(None, map(_MARK.fullmatch, stats.custom_counts))
    return {int(match[1]): int(match[2]) for match in matches}


def _compacted(stats: sinter.TaskStats) -> sinter.TaskStats:
    """With marks that adjoin made one, since sinter cannot read a row that has thousands."""
    counts = collections.Counter({key: value for key, value in stats.custom_counts.items() if not _MARK.fullmatch(key)})
    starts: dict[int, int] = {}  # by the end of each run
    for first, last in sorted(marked_ranges(stats).items()):
        starts[last] = starts.pop(first, first)
    counts.update(f"shots_{first}_{last}" for last, first in starts.items())
    return stats.with_edits(custom_counts=counts)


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
        if any(len(marked_ranges(stats)) > _MOST_MARKS for stats in existing):
            text = "\n".join([sinter.CSV_HEADER, *(_compacted(stats).to_csv_line() for stats in existing), ""])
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
