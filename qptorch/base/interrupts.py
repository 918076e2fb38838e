"""Ctrl-C reaches the main thread alone. This passes it on to the threads that work for it."""

import concurrent.futures
import contextlib
import threading
from collections.abc import Iterator

_own = threading.local()


def check_interrupt() -> None:
    """Raises in a worker whose results nobody waits for any more. Long loops call it, and so do the C++ kernels."""
    if any(stop.is_set() for stop in getattr(_own, "stops", ())):
        raise concurrent.futures.CancelledError


@contextlib.contextmanager
def interruptible_threads(workers: int) -> Iterator[concurrent.futures.ThreadPoolExecutor]:
    """On leaving, queued work is dropped, and running work ends at its next `check_interrupt`."""
    stops = *getattr(_own, "stops", ()), threading.Event()
    pool = concurrent.futures.ThreadPoolExecutor(workers, initializer=lambda: setattr(_own, "stops", stops))
    try:
        yield pool
    finally:
        stops[-1].set()
        pool.shutdown(cancel_futures=True)
