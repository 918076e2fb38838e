"""The fit of every kind of noise: rounds of BP that attribute faults, each followed by the trained network."""

from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qptorch.base.stages import stage
from qptorch.base.tensors import CPU, pad_shots
from qptorch.base.transfers import to_device, to_host
from qptorch.circuits.model.fault_model import faults_of
from qptorch.circuits.parsing.leak_notes import leaks_in
from qptorch.circuits.windowing.windows import Window, Windows
from qptorch.physics.coherence import QUIET_DENSITY
from qptorch.physics.kinds import KINDS, SENSED_KINDS, reaches_partners
from qptorch.sensors.adaptive.model_selection import CANDIDATE_KINDS, KindScores, with_unsensed_kinds
from qptorch.sensors.adaptive.network import FEATURES, BurstNetwork, Carry
from qptorch.sensors.adaptive.site_model import BLOCK_CYCLES, Seen, as_plain, is_mixed
from qptorch.sensors.adaptive.span_model import Layout, Span, SpanModel
from qptorch.sensors.adaptive.triton_self_test import round_fault
from qptorch.sensors.alarms.alarm import DetectorAlarm
from qptorch.sensors.interface import View
from qptorch.solvers.interface import Hardware

_BYTES_FOR_A_SITE = {"native": 40, "triton": 400, "torch": 12 * FEATURES}


class Fitted(NamedTuple):
    rates: Tensor  # on the host: [qubits, blocks, sensed or candidate kinds, shots]
    scores: KindScores
    earlier: KindScores  # what the earlier windows left
    first: Tensor | None = None  # the network's own rates, on the device
    window: Window | None = None
    priors: Tensor | None = None  # on the host: [that window's mechanisms, shots], if a device has worked them out

    def of(self, shots: Tensor) -> "Fitted":
        return Fitted(self.rates[..., shots], self.scores.of(shots), self.earlier.of(shots))


class NetworkFit:
    """Fits a model's detections. Training and decoding share it."""

    kinds = SENSED_KINDS

    def __init__(self, windows: Windows, refiner: Literal["model selection", "network"] | None = None) -> None:
        self.refiner = refiner
        self.windows, self.faults, self.xy_mm = windows, faults_of(windows.model), windows.model.xy_mm
        self.layout, self.noise = Layout(self.xy_mm), windows.model.priors(parity=True).numpy()
        self.leaks = leaks_in(self.faults.extra_noise, self.faults.timed_schedule().qubits)
        self.exposures = [self.faults.exposure(kind) for kind in CANDIDATE_KINDS]

    def bytes_per_shot(self, cycles: int, backend: str) -> int:
        return cycles * len(self.xy_mm) * _BYTES_FOR_A_SITE[backend]

    def span(self, start: int, end: int, carried_cycles: int = 0) -> Span:
        windows, window = self.windows, self.windows.window(start, end)

        def parts() -> tuple:
            skipped = windows.inherited_rows(window)
            t_us = windows.model.t_us[window.site_start : end]
            exposures = (windows.local(exposure, window).astype(np.float32) for exposure in self.exposures)
            noise = self.noise[window.columns].astype(np.float32)
            return (
                self.layout,
                carried_cycles // BLOCK_CYCLES,
                windows.checks(window)[skipped:],
                noise,
                (t_us - t_us[0]).round(6),
                *exposures,
            )

        return Span(window, windows.shared(f"span after {carried_cycles}", window, parts, SpanModel))

    def alarm(self, span: Span, false_alarm_rate: float) -> DetectorAlarm:
        model = span.model
        exposures = dict(zip(CANDIDATE_KINDS, model.exposures, strict=True))
        own = sum(exposure for kind, exposure in exposures.items() if not reaches_partners(kind))
        places = model.t_us, self.xy_mm
        return DetectorAlarm(model.checks, model.background, own, exposures["dephasing"], *places, false_alarm_rate)

    def alarm_input(self, span: Span, detections: Tensor) -> Tensor:
        return span.model.upright(detections)

    def first_round(
        self,
        network: BurstNetwork,
        span: Span,
        seen: Seen,
        hardware: Hardware,
        window: Window | None = None,
        carry: Carry | None = None,
        earlier: KindScores | None = None,
    ) -> Fitted:
        """A device's rates, and the priors that follow from them in `window`, come back in one wait."""
        sites, device, priors = span.model.sites, hardware.device, None
        with stage("sensor"):
            carried = carry and carry._replace(values=to_device(carry.values, device))
            first = sites.first_rates(network, seen.on(device), _sound_backend(hardware), carried)
            rates = as_plain(first) if self.refiner else first
            if window and device != CPU:
                priors = self.priors(span, rates, window).T.contiguous().T
            rates, counts, priors, filters = to_host(rates, sites.fault_counts(first), priors, carried and carried[0])
            if carry:
                carry.values.copy_(filters)
        earlier = earlier or KindScores.blank(len(seen.detections))
        scores = KindScores(counts + earlier.fault_counts, earlier.leads.clone())
        return Fitted(rates, scores, earlier, first, window, priors)

    def refined(self, network: BurstNetwork, span: Span, seen: Seen, hardware: Hardware, fitted: Fitted) -> Fitted:
        """Goes on with the shots that show other noise than quasiparticles. It writes over `fitted`."""
        rates, scores, earlier, first, window, priors = fitted
        if not self.refiner or not len(mixed := is_mixed(scores.fault_counts).nonzero()[:, 0]):
            return fitted
        if self.refiner == "model selection":
            with stage("check"):
                inputs = seen.of(mixed), rates[..., mixed], earlier.leads[:, mixed]
                better, selected = span.model.model_selection(*inputs, hardware.threads)
            scores.fault_counts[:, mixed] = selected.fault_counts + earlier.fault_counts[:, mixed]
            scores.leads[:, mixed] = selected.leads
            rates = with_unsensed_kinds(rates)
        else:
            assert first is not None
            with stage("sensor"):
                own, start = seen.of(mixed).on(first.device), first.index_select(3, to_device(mixed, first.device))
                (better,) = to_host(span.model.sites.later_rates(network, own, start, _sound_backend(hardware)))
        if window and priors is not None:
            priors[:, mixed] = self.priors(span, better, window)
        return fitted._replace(rates=rates.index_copy_(3, mixed, better))

    def priors(self, span: Span, rates: Tensor, window: Window) -> Tensor:
        """[the window's mechanisms, shots], on the device of the rates."""
        return span.model.priors(rates, window.columns.start - span.window.columns.start)

    def priors_with_leaks(self, span: Span, seen: Seen, view: View) -> Tensor:
        """Likewise, on the host, for shots that raise no alarm."""
        assert self.leaks
        with stage("sensor"):
            priors = span.model.with_leaks(self.leaks, seen.on(view.hardware.device), view.hardware.backend)
            return to_host(priors[view.window.columns.start - span.window.columns.start :])[0]

    def strengths(self, span: Span, rates: Tensor) -> Tensor:
        """[cycles, kinds, qubits, shots]."""
        by_block = strengths_of(pad_shots(rates).permute(2, 1, 0, 3), self.faults.density_for_a_rate)[
            ..., : rates.shape[3]
        ]
        return by_block.repeat_interleave(BLOCK_CYCLES, dim=0)[: span.window.end - span.window.site_start]


def by_sensed_kind(rates: Tensor) -> list[Tensor]:
    """From [kinds, ...]. A kind that is not sensed counts as the one that it shows as."""
    by_kind = dict(zip(CANDIDATE_KINDS, rates.contiguous(), strict=False))
    for kind in list(by_kind)[len(SENSED_KINDS) :]:
        by_kind[KINDS[kind].sensed_as] = by_kind[KINDS[kind].sensed_as] + by_kind.pop(kind)
    return list(by_kind.values())


def strengths_of(rates: Tensor, density_for_a_rate: float) -> Tensor:
    """From [kinds, times, ...] to [times, sensed kinds, ...]: the density, then each other kind's error probability."""
    relaxation, *others = by_sensed_kind(rates)
    density = (relaxation * density_for_a_rate + QUIET_DENSITY).clamp(max=1)
    errors = (-KINDS[kind].limit * torch.expm1(-rate) for kind, rate in zip(SENSED_KINDS[1:], others, strict=True))
    return torch.stack([density, *errors], dim=1)


def _sound_backend(hardware: Hardware) -> str:
    return "torch" if hardware.backend == "triton" and round_fault(hardware.device) else hardware.backend
