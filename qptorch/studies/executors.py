"""Where a sweep's jobs run: in this process, or on a Dask cluster."""

import concurrent.futures
import contextlib
import time
import warnings
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple

from qptorch.base.errors import FALLBACKS, InputError, first_line

_CONNECT_SECONDS, _POLL_SECONDS = 10, 5
_PAUSE_SECONDS = 120  # a worker that is short of memory for so long will stay so
WAIT_MINUTES = 24 * 60.0  # as a queue may take
_RESUME = "Finished rows are kept; run again to resume"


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

    def loss_of(self, future: Future) -> str:
        """Why a job has no result, if another try may give one."""
        return ""

    def result_of(self, future: Future) -> Any:
        return future.result()


class _Reply(NamedTuple):
    result: Any
    fault: str
    worker: str
    fallbacks: tuple[str, ...]


def _guarded(function: Callable[..., Any], /, *arguments: Any, **options: Any) -> _Reply:
    """Runs on a worker. Bad input is bad on every one, and is raised."""
    import distributed

    result, fault = None, ""
    try:
        result = function(*arguments, **options)
    except InputError:
        raise
    except Exception as error:
        fault = f"{type(error).__name__}: {first_line(error)}"
    return _Reply(result, fault, distributed.get_worker().address, tuple(FALLBACKS))


class _DaskWorkers(Workers):
    def __init__(self, client: Any, losses: tuple[type[BaseException], ...], wait_minutes: float) -> None:
        self.client, self.executor, self.losses = client, client.get_executor(pure=False), losses
        self.threads, self.wait_minutes, self.last_staffed = 1, wait_minutes, time.monotonic()
        self.running: set[str] = set()
        self.paused_since: dict[str, float] = {}
        self.fallbacks: set[str] = set()

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future:
        return self.executor.submit(_guarded, function, *arguments, **options)

    def capacity(self) -> int:
        return 2 * max(self.threads, 1)

    def wait(self, futures: Collection[Future]) -> list[Future]:
        concurrent.futures.wait(futures, _POLL_SECONDS, "FIRST_COMPLETED")
        done = [future for future in futures if future.done()]
        try:
            if self.client.status != "running":
                raise OSError(f"its connection is {self.client.status}")
            workers = self.client.scheduler_info(n_workers=-1)["workers"]
            self._watch({address: (each["status"], each["nthreads"]) for address, each in workers.items()})
        except (OSError, concurrent.futures.CancelledError) as error:
            raise InputError(f"lost the Dask scheduler: {first_line(error)}. {_RESUME}") from None
        return done

    def _watch(self, states: dict[str, tuple[str, int]]) -> None:
        now, had_workers = time.monotonic(), self.threads
        self.running = {address for address, (status, _) in states.items() if status == "running"}
        self.threads = sum(threads for _, threads in states.values())
        self.paused_since = {key: self.paused_since.get(key, now) for key in states if states[key][0] == "paused"}
        if stuck := [address for address, since in self.paused_since.items() if now - since > _PAUSE_SECONDS]:
            if not self.running:
                raise InputError(f"every worker is paused for lack of memory; raise their --memory-limit. {_RESUME}")
            self._dismiss(stuck[0], "stays paused for lack of memory")
        if states:
            self.last_staffed = now
        elif now - self.last_staffed > 60 * self.wait_minutes:
            raise InputError(f"the scheduler has had no workers for {self.wait_minutes:g} minutes. {_RESUME}")
        elif had_workers:
            warnings.warn(
                "the scheduler has no workers, so the sweep waits; start one with `dask worker`", stacklevel=2
            )

    def _dismiss(self, address: str, reason: str) -> None:
        warnings.warn(f"the worker at {address} {reason}, and is closed", stacklevel=2)
        self.running.discard(address)
        self.client.retire_workers([address], close_workers=True)

    def loss_of(self, future: Future) -> str:
        if future.cancelled() or isinstance(future.exception(), self.losses):
            return "its workers died or it was cancelled"
        reply = future.result()
        # After a CUDA error a process fails every later job, and would take them faster than any other.
        if reply.fault and reply.worker in self.running and len(self.running) > 1:
            self._dismiss(reply.worker, f"raised {reply.fault}")
        return reply.fault

    def result_of(self, future: Future) -> Any:
        reply = future.result()
        for fallback in sorted({*reply.fallbacks} - self.fallbacks):
            warnings.warn(f"on the worker at {reply.worker}, {fallback}", stacklevel=2)
        self.fallbacks.update(reply.fallbacks)
        return reply.result


@contextlib.contextmanager
def job_workers(scheduler: str | None, wait_minutes: float = WAIT_MINUTES) -> Iterator[Workers]:
    if scheduler is None:
        yield Workers()
        return
    if not wait_minutes > 0:
        raise InputError(f"--wait_minutes must be above 0, not {wait_minutes}")
    try:
        import distributed  # an optional extra
    except ImportError:
        raise InputError("--scheduler needs Dask; install it with: pip install distributed") from None
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {first_line(error)}") from None
    with client:
        yield _DaskWorkers(client, (distributed.KilledWorker, concurrent.futures.CancelledError), wait_minutes)
