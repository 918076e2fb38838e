"""A checkpoint's networks on the windows of one run."""

import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor

from qptorch.base.caching import kept_in
from qptorch.base.stages import stage
from qptorch.base.tensors import CPU, SHOT_MULTIPLE, pad_shots
from qptorch.base.transfers import to_device, to_host
from qptorch.circuits.model.fault_model import faults_of
from qptorch.circuits.windowing.windows import Window, Windows
from qptorch.sensors.adaptive.fit import strengths_of
from qptorch.sensors.interface import View
from qptorch.sensors.learned.checkpoint import Checkpoint
from qptorch.sensors.learned.network import KIND_COUNT, Outputs, SyndromeNetwork
from qptorch.sensors.learned.spans import NetworkSpan, Spans

LEAD_CYCLES = 12  # before a window, that the network reads too


class Prediction(NamedTuple):
    """On the host."""

    priors: Tensor  # [the window's mechanisms, shots]
    rates: Tensor  # [kinds, the span's steps, qubits, padded shots]


class Predictor:
    def __init__(self, windows: Windows, checkpoint: Checkpoint) -> None:
        self._networks: dict[torch.device, list[SyndromeNetwork]] = {CPU: checkpoint.networks}
        self._windows, self._spans = windows, Spans(windows, checkpoint.networks[0].shape, checkpoint.layout)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_networks": {CPU: self._networks[CPU]}}

    def span_for(self, window: Window) -> tuple[Window, NetworkSpan]:
        """The cycles that are read for it."""
        read = self._windows.window(max(window.start - LEAD_CYCLES, 0), window.end)
        return read, self._spans.span(read)

    def bytes_per_shot(self, window: Window, backend: str) -> int:
        """On the CPU, the states of the network's layers are those of a few shots only."""
        shape, span = self._spans.shape, self.span_for(window)[1]
        outputs = span.steps * span.qubits * KIND_COUNT + span.cycles * shape.mechanism_types
        states = 8 * span.steps * (span.qubits * shape.qubit_width + shape.chip_width)
        return 8 * outputs + 8 * len(span.background) + 4 * states * (backend != "native")

    def __call__(self, view: View, detections: Tensor, carried: Tensor | None = None) -> Prediction:
        """From [shots, detectors up to the window's end]."""
        device, (read, span) = view.hardware.device, self.span_for(view.window)
        networks = kept_in(self._networks, device, lambda: [copy.deepcopy(x).to(device) for x in self._networks[CPU]])
        with stage("sensor"):
            own = pad_shots(to_device(latest(detections, read), device).T)
            size = SHOT_MULTIPLE if device == CPU else own.shape[1]  # so few stay in the cache, and round alike
            batches = own.split(size, 1)
            starts = [None] * len(batches) if carried is None else pad_shots(to_device(carried, device)).split(size, 2)
            outputs = _joined([span.outputs(networks, *each) for each in zip(batches, starts, strict=True)])
            priors = span.priors(outputs, view.window.columns.start - read.columns.start)
            priors, rates = to_host(priors, outputs.rates)
        return Prediction(priors[:, : len(detections)], rates)

    def strengths(self, window: Window, prediction: Prediction) -> Tensor:
        """[the window's cycles, sensed kinds, qubits, shots]."""
        (read, span), shots = self.span_for(window), prediction.priors.shape[1]
        by_step = strengths_of(prediction.rates, faults_of(self._windows.model).density_for_a_rate)[..., :shots]
        return by_step.repeat_interleave(span.shape.step_cycles, 0)[window.start - read.site_start : span.cycles]


def _joined(parts: list[Outputs]) -> Outputs:
    if len(parts) == 1:
        return parts[0]
    return Outputs._make(None if each[0] is None else torch.cat(each, -1) for each in zip(*parts, strict=True))


def latest(detections: Tensor, window: Window) -> Tensor:
    return detections[:, detections.shape[1] - (window.rows.stop - window.rows.start) :]
