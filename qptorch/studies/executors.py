"""Where a sweep's jobs run: in this process, or on a Dask cluster."""

import concurrent.futures
import contextlib
import warnings
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Future
from typing import Any

from qptorch.base.errors import InputError, first_line

_CONNECT_SECONDS, _PATIENCE_SECONDS = 10, 5


class Workers:
    """This process. A decoder already uses every core, so one job at a time is enough."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future:
        future: Future = Future()
        future.set_result(function(*arguments, **options))
        return future

    def capacity(self) -> int:
        """How many jobs to keep in flight."""
        return 1

    def wait(self, futures: Collection[Future]) -> list[Future]:
        return list(futures)

    def was_lost(self, future: Future) -> bool:
        return False


class _DaskWorkers(Workers):
    def __init__(self, client: Any, losses: tuple[type[BaseException], ...]) -> None:
        self.client, self.executor, self.losses, self.threads = client, client.get_executor(pure=False), losses, 1

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future:
        return self.executor.submit(function, *arguments, **options)

    def capacity(self) -> int:
        return 2 * max(self.threads, 1)

    def wait(self, futures: Collection[Future]) -> list[Future]:
        concurrent.futures.wait(futures, _PATIENCE_SECONDS, "FIRST_COMPLETED")
        had_workers, done = self.threads, [future for future in futures if future.done()]
        try:
            if self.client.status != "running":
                raise OSError(f"its connection is {self.client.status}")
            self.threads = sum(self.client.nthreads().values())
        except (OSError, concurrent.futures.CancelledError) as error:
            cure = "Finished rows are kept; run again to resume"
            raise InputError(f"lost the Dask scheduler: {first_line(error)}. {cure}") from None
        if had_workers and not self.threads:
            warnings.warn(
                "the scheduler has no workers, so the sweep waits; start one with `dask worker`", stacklevel=2
            )
        return done

    def was_lost(self, future: Future) -> bool:
        return future.cancelled() or isinstance(future.exception(), self.losses)


@contextlib.contextmanager
def job_workers(scheduler: str | None) -> Iterator[Workers]:
    if scheduler is None:
        yield Workers()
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
        yield _DaskWorkers(client, (distributed.KilledWorker, concurrent.futures.CancelledError))
