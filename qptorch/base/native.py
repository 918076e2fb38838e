"""Loads the C++ kernels for the best instruction set that this processor has."""

import functools
import importlib
import importlib.util
import os
import warnings
import weakref
from types import ModuleType

from qptorch.base.errors import unknown_choice
from qptorch.base.interrupts import check_interrupt

_SMALL_MODEL = 10_000  # mechanisms, whose few MB of scratch take longer to make again than such a model does


@functools.cache
def instruction_sets() -> tuple[str, ...]:
    """Those that are built and that this processor runs, best first."""
    try:
        supported = load("baseline").supported_instruction_sets()
    except ImportError:
        return ()
    # A universal build on macOS has the baseline alone, whatever its processor could run.
    return tuple(name for name in supported if importlib.util.find_spec(f"qptorch_native.{name}"))


def load(instruction_set: str) -> ModuleType:
    return importlib.import_module(f"qptorch_native.{instruction_set}")


@functools.cache
def kernels() -> ModuleType | None:
    """The module in use, or None. QPTORCH_ISA names an instruction set, or `none`."""
    available = instruction_sets()
    wanted = os.environ.get("QPTORCH_ISA") or (available[0] if available else None)
    if wanted is None:
        warnings.warn(
            "qptorch's C++ kernels are not built, so it runs on torch and ldpc, far more slowly. "
            "Install GCC or Clang, then reinstall qptorch.",
            stacklevel=2,
        )
    if wanted in (None, "none"):
        return None
    if wanted not in available:
        raise unknown_choice("QPTORCH_ISA", wanted, [*available, "none"])
    module = load(wanted)
    module.listen_for_interrupts(check_interrupt)
    return module


class MemoryLease:
    """The kernels keep their scratch from call to call. What is idle goes back when a lease on a large model ends.

    Make it its owner's last attribute, so that the others are freed first.
    """

    def __init__(self, mechanisms: int) -> None:
        self._mechanisms = mechanisms
        if mechanisms > _SMALL_MODEL and (module := kernels()):
            weakref.finalize(self, module.release_memory).atexit = False

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return MemoryLease, (self._mechanisms,)


def instruction_set() -> str | None:
    module = kernels()
    return module.__name__.rpartition(".")[2] if module else None
