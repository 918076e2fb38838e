"""What the window loop asks of a sensor."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from qptorch.base.tensors import pad_shots
from qptorch.circuits.windowing.windows import Window, Windows
from qptorch.physics.coherence import QUIET_DENSITY
from qptorch.physics.field import Field
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.interface import Hardware
from qptorch.solvers.kernels.interface import BpOptions

# From a window's priors to those of some shots, with their side information.
AddSideInformation = Callable[[Tensor, Window, slice | Tensor], Tensor]
Estimates = Callable[[], Tensor]  # gives strengths [window cycles, kinds, qubits, shots], if anyone wants them


class SensorTask(NamedTuple):
    """What a sensor is built for."""

    windows: Windows  # of the template, if the run stays folded
    settings: Any
    cycles: int  # of the run
    window: int
    stride: int
    takes_parity: bool = True  # the solver does
    field: Field | None = None
    weights: Any = None  # what the setting `checkpoint` names, for a preset that reads it


class View(NamedTuple):
    """One window, for some of a batch's shots. Its tensors are on the host."""

    windows: Windows
    window: Window
    commit_end: int  # cycles before this one become final
    first_shot: int  # the batch's, among all
    members: Tensor | None  # which shots; None for all, as always with a sensor that has no alarm
    detections: Tensor  # bool [the batch's shots, the detectors of the sensor's history]
    syndromes: Tensor  # bool [members, the window's detectors], with earlier commits removed
    graph: TannerGraph
    bp: BpOptions
    hardware: Hardware
    shift: int = 0  # cycles that the run has before the window, and the template lacks

    @property
    def cycles(self) -> slice:
        return slice(self.window.start, self.window.end)

    @property
    def mechanisms(self) -> slice:
        return self.window.columns

    @property
    def detectors(self) -> Tensor:
        end = self.window.rows.stop
        return torch.from_numpy(self.windows.detector_order[end - self.detections.shape[1] : end].copy())

    def run_bp(self, syndromes: Tensor, priors: Tensor) -> Tensor:
        """Log-likelihood ratios on the device, shots first."""
        return self.hardware.run_bp(self.graph, syndromes, priors, self.bp).llrs


class Sensor:
    """The base class of a sensor that works in windows and streams. It proposes each window's priors.

    Give one as `sensor=`. Each batch of shots gets a shallow copy of it, so attributes may hold the batch's state.
    Several threads may be at work on different copies.

    >>> import qptorch
    >>> model = qptorch.FaultModel.from_stim_circuit(qptorch.surface_code(3, cycles=2))
    >>> class Pessimist(Sensor):
    ...     def priors(self, view):
    ...         return 2 * model.priors()[None, view.mechanisms]
    >>> qptorch.Decoder(model, sensor=Pessimist()).decode([0] * 16).tolist()
    [False]
    """

    history = 0  # cycles of detections that it is shown

    def start(self, shots: int, device: torch.device) -> None:
        """Called on each batch's copy before its first window, with the decoder's device."""

    def priors(self, view: View) -> Tensor:
        """Called for each window in turn, without gradients. Returns one of two things for the window.

        Priors are [shots, its mechanisms], or have one row for all shots. Log density is [shots, its cycles, qubits].

        `view.cycles` and `view.mechanisms` are the window's, as slices of the `FaultModel`'s. `view.detections`, bool
        [shots, detectors] on the decoder's device, covers the window, or the last `history` cycles if the sensor has
        that attribute and it is more. `view.detectors`, int64 on the CPU, has those detectors' indices.
        """
        raise NotImplementedError(f"{type(self).__name__} must define priors(view)")

    # The rest is for the package's own sensors.
    kinds: tuple[str, ...] = ()  # of noise that it estimates; the density is the first
    quiet_hold = 0  # cycles that a shot without an alarm leaves uncommitted; zero treats all shots alike
    has_alarm = False
    keeps_priors_below_half = False  # so the host need not look at them before BP

    @property
    def quiet_sensor(self) -> Any:
        """The fixed sensor that stands for this one while `compiled_alarm` is not raised, if there is one."""
        return None

    def settings_in_force(self) -> dict[str, Any]:
        """Those that may differ from what was asked for."""
        return {}

    def bytes_per_shot(self, window: Window, backend: str) -> int:
        return 0

    def started(self, shots: int, device: torch.device) -> Self:
        copy = object.__new__(type(self))
        vars(copy).update(vars(self))
        copy.start(shots, device)
        return copy

    def alarm(self, detections: Tensor, end: int, add_side_information: AddSideInformation | None) -> Tensor | None:
        """Which shots are struck, from the history before cycle `end`."""
        return None

    def compiled_alarm(self, end: int) -> Any:
        """The same, as in native/sensor/alarm.hpp."""
        return None

    def skip(self) -> None:
        """Some windows have passed without it, as no shot raised the alarm."""

    def conclude(self, view: View, llrs: Callable[[], Tensor]) -> Estimates | None:
        """After the solver. It may ask for BP's log-likelihood ratios."""
        return None


def quiet_strengths(like: Tensor, cycles: int, kinds: int, qubits: int) -> Tensor:
    """[cycles, kinds, qubits, shots], for the shots of `like`."""
    values = like.new_zeros(cycles, kinds, qubits, len(like), dtype=torch.float32)
    values[:, 0] = QUIET_DENSITY
    return values


def posteriors_of(llrs: Tensor) -> Tensor:
    """Error probabilities with shots last and padded, from the solver's LLRs."""
    return pad_shots(llrs.T).contiguous().neg().sigmoid_()
