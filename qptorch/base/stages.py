"""Names the stages of decoding, for `bench` to time. With no listener a stage costs nothing."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Literal

Stage = Literal["alarm", "sensor", "check", "bp", "search", "scoring", "copies", "waits"]
Listener = Callable[[Stage], contextlib.AbstractContextManager]
_listeners: list[Listener] = []


def stage(name: Stage) -> contextlib.AbstractContextManager:
    return _listeners[-1](name) if _listeners else contextlib.nullcontext()


@contextlib.contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Stages nest, and come from every thread that decodes."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
