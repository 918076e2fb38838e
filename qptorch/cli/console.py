"""Progress and tables. Users' text is never read as markup."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Annotated

import cyclopts
import rich.console
import rich.progress

Pipe = Annotated[Path, cyclopts.Parameter(allow_leading_hyphen=True)]  # a file, or - for a standard stream
Input = Annotated[Path, cyclopts.Parameter(name="--in", allow_leading_hyphen=True)]
STANDARD_STREAM = Path("-")
_LOG_SECONDS = 20


@contextlib.contextmanager
def progress_bar(what: str) -> Iterator[Callable[[int, int | None], None]]:
    """Yields a function of (done, total). A log file gets a line now and then in place of a bar."""
    if sys.stderr.isatty():
        columns = *rich.progress.Progress.get_default_columns(), rich.progress.MofNCompleteColumn()
        console = rich.console.Console(stderr=True)
        with rich.progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(what, total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
        return
    last = time.monotonic()

    def log(done: int, total: int | None) -> None:
        nonlocal last
        if time.monotonic() - last > _LOG_SECONDS:
            last = time.monotonic()
            print(f"{what}: {done:,}" + (f" of {total:,}" if total else ""), file=sys.stderr, flush=True)

    yield log


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    cells = [list(header), *([_text(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def _text(cell: object) -> str:
    text = "-" if cell is None else f"{cell:.4g}" if isinstance(cell, float) else str(cell)
    return text if text.isprintable() else repr(text)
