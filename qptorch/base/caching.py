"""Caches that threads may fill at the same time.

The first value that is stored stays. To replace it would free tensors on which another thread's stream has launches.
"""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Value = TypeVar("Value")


def kept_in(cache: dict, key: Hashable, build: Callable[[], Value]) -> Value:
    return cache[key] if key in cache else cache.setdefault(key, build())


class cached_property(functools.cached_property[Value]):
    """From Python 3.12 on, the standard one lets a second builder replace the value."""

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        return self if instance is None else kept_in(vars(instance), self.attrname, lambda: self.func(instance))


def once_for_all_threads(function: Callable[..., Value]) -> Callable[..., Value]:
    """Like `functools.cache`, but other threads wait for the first, where they would repeat its work."""
    cached, lock = functools.cache(function), threading.RLock()

    @functools.wraps(function)
    def locked(*arguments: Hashable) -> Value:
        with lock:
            return cached(*arguments)

    return locked
