"""Progress and tables. Users' text is never read as markup."""

import codecs
import contextlib
import io
import sys
import threading
from collections.abc import Callable, Iterator, Sequence

_LOG_SECONDS, _FIRST_LOG_SECONDS = 20, 3


def _as_bytes_or_escape(error: UnicodeError) -> tuple[str | bytes, int]:
    """A file's name goes out in the bytes in which it came."""
    assert isinstance(error, UnicodeEncodeError)
    try:
        return codecs.lookup_error("surrogateescape")(error)
    except UnicodeError:
        return codecs.backslashreplace_errors(error)


def escape_what_the_locale_lacks() -> None:
    """Batch jobs often have an ASCII locale, in which printing an accent would end the command."""
    codecs.register_error("qptorch-terminal", _as_bytes_or_escape)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="qptorch-terminal")


@contextlib.contextmanager
def progress_bar(what: str, total: int | None = None) -> Iterator[Callable[[int, int | None], None]]:
    """Yields a function of (done, total). A log file gets a line now and then in place of a bar."""
    if sys.stderr.isatty():
        import rich.console
        import rich.progress

        columns = *rich.progress.Progress.get_default_columns(), rich.progress.MofNCompleteColumn()
        console = rich.console.Console(stderr=True)
        with rich.progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(what, total=total)
            yield lambda done, total: bar.update(task, completed=done, total=total)
        return
    state: list[int | None] = [0, total]
    ended = threading.Event()

    def log() -> None:
        pause = _FIRST_LOG_SECONDS
        while not ended.wait(pause):
            print(f"{what}: {state[0]:,}" + (f" of {state[1]:,}" if state[1] else ""), file=sys.stderr, flush=True)
            pause = _LOG_SECONDS

    threading.Thread(target=log, daemon=True).start()
    try:
        yield lambda done, total: state.__setitem__(slice(None), [done, total])
    finally:
        ended.set()


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    cells = [list(header), *([_text(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def _text(cell: object) -> str:
    text = "-" if cell is None else f"{cell:.4g}" if isinstance(cell, float) else str(cell)
    text = text if text.isprintable() else repr(text)
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)  # before the columns' widths are measured
