"""Where a sweep's jobs run: in this process, or on a Dask cluster."""

import concurrent.futures
import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from qptorch.base.errors import InputError, first_line

_CONNECT_SECONDS = 10


class _Inline(concurrent.futures.Executor):
    """A decoder already uses every core, so one job at a time is enough."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> concurrent.futures.Future:
        future: concurrent.futures.Future = concurrent.futures.Future()
        future.set_result(function(*arguments, **options))
        return future


@contextlib.contextmanager
def job_executor(scheduler: str | None) -> Iterator[tuple[concurrent.futures.Executor, Callable[[], int]]]:
    """Yields an executor, and a function that says how many jobs to keep in flight."""
    if scheduler is None:
        yield _Inline(), lambda: 1
        return
    try:
        import distributed  # an optional extra
    except ImportError:
        raise InputError("--scheduler needs Dask; install it with: pip install distributed") from None
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {first_line(error)}") from None
    with client:
        yield client.get_executor(pure=False), lambda: max(2, 2 * sum(client.nthreads().values()))
