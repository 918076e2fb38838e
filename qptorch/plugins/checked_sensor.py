"""A user's sensor, whose proposals are checked before anything depends on them."""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from qptorch.base.errors import InputError, ShotError
from qptorch.base.stages import stage
from qptorch.base.tensors import as_tensor, compact_probabilities, first_invalid_shot, pad_shots
from qptorch.base.transfers import to_device, to_host
from qptorch.circuits.model.fault_model import faults_of
from qptorch.circuits.windowing.windows import Window
from qptorch.physics.coherence import MIN_LOG_DENSITY
from qptorch.physics.kinds import RELAXATION
from qptorch.plugins.module_sensor import ModuleSensor
from qptorch.plugins.plugin import Plugin, instance_hint, name_of
from qptorch.sensors.interface import Estimates, Sensor, SensorTask, View


def users_sensor(task: SensorTask) -> Sensor:
    """The settings are a `Plugin`, or the sensor itself."""
    model, name = task.windows.model, name_of(task.settings)
    sensor = task.settings.built(model) if isinstance(task.settings, Plugin) else task.settings
    if isinstance(sensor, type) or not (isinstance(sensor, Sensor) or callable(sensor)):
        kinds = "a table of settings, a qptorch.Sensor, a module or a function"
        cure = f"; a registered name is a decoder's: Decoder(model, {sensor!r})" if isinstance(sensor, str) else ""
        raise InputError(f"sensor must be {kinds}, not {sensor!r}{cure}{instance_hint(sensor)}")
    if not isinstance(sensor, Sensor) and task.window < task.cycles:
        raise InputError(f"the sensor {name} reads whole runs; for windows, derive it from qptorch.Sensor")
    return CheckedSensor(sensor if isinstance(sensor, Sensor) else ModuleSensor(sensor), name, task)


class CheckedSensor(Sensor):
    def __init__(self, sensor: Sensor, name: str, task: SensorTask) -> None:
        self._sensor, self._name, faults = sensor, name, faults_of(model := task.windows.model)
        self._takes_parity = task.takes_parity  # so that the true density gives the genie's priors
        self.history, self._qubits = max(sensor.history, task.window), len(model.xy_mm) if faults.can_be_struck else 0
        self.kinds = sensor.kinds or (RELAXATION,) * faults.can_be_struck  # it may give a density, or none

    def bytes_per_shot(self, window: Window, backend: str) -> int:
        sizes = window.columns.stop - window.columns.start + 5 * self._qubits * (window.end - window.site_start)
        return 20 * sizes + self._sensor.bytes_per_shot(window, backend)

    def start(self, shots: int, device: torch.device) -> None:
        self._sensor = self._sensor.started(shots, device)

    def priors(self, view: View) -> Tensor:
        window, shots = view.window, len(view.syndromes)
        self._density: Tensor | None = None
        with stage("sensor"):
            given = self._sensor.priors(
                view._replace(detections=to_device(view.detections.clone(), view.hardware.device))
            )
            values = as_tensor(given, f"what the sensor {self._name} returns")
            values = values if values.dtype == torch.float64 else values.float()
            as_priors = shots, window.columns.stop - window.columns.start
            as_density = shots, window.end - window.start, self._qubits
            if values.shape == as_priors or (
                values.shape == (1, as_priors[1]) and not isinstance(self._sensor, ModuleSensor)
            ):
                return compact_probabilities(self._within(to_host(values)[0], "a prior", 0, 1))
            if values.shape == as_density and self._qubits:
                return self._from_density(view, self._within(values, "a log density", -math.inf, 1e30))
        wanted = f"priors {list(as_priors)}" + (f" or log density {list(as_density)}" if self._qubits else "")
        if values.ndim == 3 and not self._qubits:
            wanted += "; a log density needs qubit positions"
        elif values.ndim and values.shape[-1] == view.windows.model.num_mechanisms > as_priors[1]:
            wanted += "; take the window's with view.mechanisms"
        raise ShotError(f"the sensor {self._name} returned the shape {list(values.shape)}, and not {wanted}", 0)

    def _within(self, values: Tensor, what: str, least: float, most: float) -> Tensor:
        if values.numel() and not (values.min() >= least and values.max() <= most):
            shot, place, value = first_invalid_shot(values, (values >= least) & (values <= most)) or (0, [], 0)
            text = "NaN" if math.isnan(value) else f"{value:g}"
            bounds = f", not one from {least:g} to {most:g}" if math.isfinite(least) else ""
            raise ShotError(f"the sensor {self._name} returned {what} of {text} at {place}{bounds}", shot)
        return values

    def _from_density(self, view: View, log_density: Tensor) -> Tensor:
        if log_density.min() >= 0:
            warnings.warn(f"the sensor {self._name} seems to return a density, and not its logarithm", stacklevel=1)
        logs, prior_map = (
            log_density.float().clamp(MIN_LOG_DENSITY, 0).permute(1, 2, 0),
            view.windows.prior_map(view.window),
        )
        self._density = logs.exp()[:, None]
        sites = pad_shots(torch.cat([logs[: view.window.start - view.window.site_start], logs]).flatten(0, 1))
        return (prior_map.parity if self._takes_parity else prior_map)(sites).T[: len(log_density)]

    def conclude(self, view: View, llrs: Callable[[], Tensor]) -> Estimates | None:
        density = self._density
        return self._sensor.conclude(view, llrs) if density is None else lambda: density
