"""The one exception that bad input raises, and the checks that several modules share."""

import difflib
import warnings
from collections.abc import Callable, Iterable, Sequence

_UNITS = {"mhz": "MHz", "uev": "ueV", "kev": "keV"}


class InputError(ValueError):
    """The input cannot be used. The message names the cause and, where there is one, the cure.

    >>> issubclass(InputError, ValueError)
    True
    """


class ShotError(InputError):
    """About one of some shots. Whoever knows where those lie among all gives the shot its number."""

    def __init__(self, cause: str, shot: int) -> None:
        super().__init__(cause, shot)

    def among(self, shots: Sequence[int]) -> InputError:
        return InputError(f"{self.args[0]}, at shot {shots[self.args[1]]} (counted from 0)")


def unknown_choice(kind: str, given: object, choices: Iterable[str]) -> InputError:
    choices = list(choices)
    nearest = difflib.get_close_matches(str(given).lower(), choices, n=1, cutoff=0)
    hint = f"; did you mean {nearest[0]!r}? Valid: {', '.join(choices)}" if nearest else ""
    hint += ". A plug-in's name needs --plugin" * (kind in ("decoder", "solver"))
    return InputError(f"unknown {kind} {given!r}{hint}")


def choose(kind: str, given: object, choices: Iterable[str]) -> str:
    """The choice that `given` names, in any letter case."""
    by_lower = {choice.lower(): choice for choice in choices}
    if str(given).lower() not in by_lower:
        raise unknown_choice(kind, given, by_lower.values())
    return by_lower[str(given).lower()]


def require_count(name: str, value: int, least: int = 1) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def doubt_unit(name: str, value: float | None, low: float, high: float) -> None:
    """Warns of a value that is surely in another unit than the one that ends its name. Zero has any unit."""
    if value and not low <= value <= high:
        unit = _UNITS.get(suffix := name.rpartition("_")[2], suffix)
        message = f"{name} is {value:g}, but its unit is {unit}, in which {low:g} to {high:g} is usual; check the unit"
        warnings.warn(message, stacklevel=2)


def first_line(error: BaseException) -> str:
    return next((line.strip() for line in str(error).splitlines() if line.strip()), type(error).__name__)


FALLBACKS: list[str] = []  # this process's, which a cluster's worker reports with each job


def self_check(kernels: str, device: object, compare: Callable[[], None]) -> str | None:
    """What went wrong, if anything, in comparing some kernels with torch. The caller then uses torch."""
    try:
        compare()
    except Exception as error:  # Triton's compilers and drivers raise many kinds
        fault = f"{type(error).__name__}: {first_line(error)}"
        FALLBACKS.append(f"{kernels} failed their check on {device} ({fault}); falling back to torch")
        warnings.warn(FALLBACKS[-1], stacklevel=3)
        return fault
    return None
