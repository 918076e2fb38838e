"""What the window loop asks of a sensor."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

from qptorch.base.tensors import pad_shots
from qptorch.circuits.windowing.windows import Window
from qptorch.physics.coherence import QUIET_DENSITY

Believe = Callable[[Tensor, Tensor], Tensor]  # BP: syndromes and priors to ratios on the device, shots first
# From a window's priors to those of some shots, with what the chip has reported of them.
Retell = Callable[[Tensor, Window, slice | Tensor], Tensor]


class View(NamedTuple):
    """One window, for some of a batch's shots. Its tensors are on the host."""

    window: Window
    commit_end: int  # cycles before this one become final
    members: Tensor | None  # which shots; None for all, as always with a tracker that reports no quiet shots
    syndromes: Tensor  # bool [members, detectors], with earlier commits removed
    believe: Believe
    backend: str
    device: torch.device
    threads: int  # of the host


class Tracker:
    """A sensor's state for one batch. Each shot has its own, and none sees another's data."""

    def observe(self, detections: Tensor, end: int, retell: Retell | None) -> Tensor | None:
        """Takes the detections of the sensor's `history` cycles before `end`. May return which shots are quiet."""
        return None

    def skip(self) -> None:
        """Some windows have passed without it, as every shot was quiet."""

    def priors(self, view: View) -> Tensor:
        """[members or 1, mechanisms], on the host or the device."""
        raise NotImplementedError

    def conclude(self, view: View, ratios: Callable[[], Tensor]) -> Callable[[], Tensor] | None:
        """May ask for BP's ratios. May return a way to get strengths [window cycles, kinds, qubits, members]."""
        return None


class Sensor(Protocol):
    kinds: tuple[str, ...]  # of noise that it estimates; the density is the first
    quiet_hold: int  # cycles that a quiet shot leaves uncommitted; zero treats all shots alike
    history: int  # cycles of detections that it observes

    def bytes_per_shot(self, window: Window, backend: str) -> int: ...

    def track(self, shots: int, device: torch.device) -> Tracker: ...


@runtime_checkable
class QuietSensor(Protocol):
    """A sensor whose priors are fixed for every shot that raises no alarm."""

    def quiet_priors(self, window: Window) -> Tensor | None:
        """[1, mechanisms] on the CPU, or None if the native kernels cannot tell which shots those are."""

    def compiled_alarm(self, end: int) -> Any:
        """For the history before that cycle, as in native/sensor/alarm.hpp. None if no shot can raise one."""


def quiet_strengths(like: Tensor, cycles: int, kinds: int, qubits: int) -> Tensor:
    """[cycles, kinds, qubits, shots], for the shots of `like`."""
    values = like.new_zeros(cycles, kinds, qubits, len(like), dtype=torch.float32)
    values[:, 0] = QUIET_DENSITY
    return values


def posteriors_of(llrs: Tensor) -> Tensor:
    """Error probabilities with shots last and padded, from the solver's ratios."""
    return pad_shots(llrs.T).contiguous().neg().sigmoid_()
