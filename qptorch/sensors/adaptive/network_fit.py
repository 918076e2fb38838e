"""The fit of every kind of noise: rounds of BP that attribute faults, each followed by the trained network."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qptorch.base import native
from qptorch.base.stages import stage
from qptorch.base.tensors import CPU, pad_shots
from qptorch.base.transfers import to_device, to_host
from qptorch.circuits.model.fault_model import faults_of
from qptorch.circuits.parsing.leak_notes import leaks_in
from qptorch.circuits.windowing.windows import Windows
from qptorch.physics.coherence import QUIET_DENSITY
from qptorch.physics.kinds import KINDS, SENSED_KINDS, reaches_partners
from qptorch.sensors.adaptive.model_selection import CHECKED_KINDS, Verdict, with_unsensed_kinds
from qptorch.sensors.adaptive.network import FEATURES, BurstNetwork, Carry
from qptorch.sensors.adaptive.site_model import BLOCK_CYCLES, Seen, as_plain, is_mixed
from qptorch.sensors.adaptive.span_model import Layout, Span, SpanModel
from qptorch.sensors.adaptive.triton_self_test import round_fault
from qptorch.sensors.alarms.alarm import DetectorAlarm
from qptorch.sensors.interface import View

_BYTES_FOR_A_SITE = {"native": 40, "triton": 400, "torch": 12 * FEATURES}


class Fitted(NamedTuple):
    """On the host."""

    rates: Tensor  # [qubits, blocks, sensed or checked kinds, shots]
    verdict: Verdict
    chances: Tensor | None  # [the view's mechanisms, shots], where a device has worked them out


class NetworkFit:
    """Fits a model's detections. Training and decoding share it."""

    kinds = SENSED_KINDS

    def __init__(self, windows: Windows, refines: bool = True, checks: bool = False) -> None:
        """With `checks`, the check takes the place of the network's later rounds."""
        self.refines = refines
        self.windows, self.faults, self.xy_mm = windows, faults_of(windows.model), windows.model.xy_mm
        self.layout, self.noise = Layout(self.xy_mm), windows.model.priors(parity=True).numpy()
        self.checks, self.leaks = checks, leaks_in(self.faults.extra_noise, self.faults.timed_schedule().qubits)
        self.exposures = [self.faults.exposure(kind) for kind in CHECKED_KINDS]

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
        reach = sum(x for x, kind in zip(model.exposures, CHECKED_KINDS, strict=True) if not reaches_partners(kind))
        reaches: tuple[Any, Any] = reach, model.exposures[CHECKED_KINDS.index("dephasing")]
        return DetectorAlarm(model.checks, model.background, *reaches, model.t_us, self.xy_mm, false_alarm_rate)

    def alarm_input(self, span: Span, detections: Tensor) -> Tensor:
        return span.model.upright(detections)

    def fit(
        self,
        network: BurstNetwork,
        span: Span,
        seen: Seen,
        view: View,
        carry: Carry | None = None,
        earlier: Verdict | None = None,
        gives_chances: bool = True,
    ) -> Fitted:
        """A device's first round and the priors that follow from it come back in one wait."""
        sites, chances = span.model.sites, None
        backend = "torch" if view.backend == "triton" and round_fault(view.device) else view.backend
        with stage("sensor"):
            carried = carry and carry._replace(values=to_device(carry.values, view.device))
            first = sites.first_rates(network, seen.on(view.device), backend, carried)
            rates = as_plain(first) if self.refines else first
            if gives_chances and view.device != CPU:
                chances = self.chances(span, rates, view).T.contiguous().T
            rates, harms, chances, filters = to_host(rates, sites.harms(first), chances, carried and carried.values)
            if carry:
                carry.values.copy_(filters)
        earlier = earlier or Verdict.blank(len(seen.detections))
        verdict = Verdict(harms + earlier.harms, earlier.leads.clone())
        if not self.refines or not len(mixed := is_mixed(verdict.harms).nonzero()[:, 0]):
            return Fitted(rates, verdict, chances)
        if self.checks and native.kernels():
            with stage("check"):
                better, checked = span.model.check(
                    seen.of(mixed), rates[..., mixed], earlier.leads[:, mixed], view.threads
                )
            verdict.harms[:, mixed], verdict.leads[:, mixed] = checked.harms + earlier.harms[:, mixed], checked.leads
            rates = with_unsensed_kinds(rates)
        else:
            with stage("sensor"):
                start = first.index_select(3, to_device(mixed, view.device))
                (better,) = to_host(sites.later_rates(network, seen.of(mixed).on(view.device), start, backend))
        if chances is not None:
            chances[:, mixed] = self.chances(span, better, view)
        return Fitted(rates.index_copy_(3, mixed, better), verdict, chances)

    def chances(self, span: Span, rates: Tensor, view: View) -> Tensor:
        """[the view's mechanisms, shots], on the device of the rates."""
        return span.model.chances(rates, view.window.columns.start - span.window.columns.start)

    def leaky_chances(self, span: Span, seen: Seen, view: View) -> Tensor:
        """Likewise, on the host, for shots that raise no alarm."""
        assert self.leaks
        with stage("sensor"):
            chances = span.model.with_leaks(self.leaks, seen.on(view.device), view.backend)
            return to_host(chances[view.window.columns.start - span.window.columns.start :])[0]

    def strengths(self, span: Span, rates: Tensor) -> Tensor:
        """[cycles, kinds, qubits, shots]: the density, then each other kind's error probability."""
        by_kind = dict(zip(CHECKED_KINDS, pad_shots(rates).permute(2, 1, 0, 3).contiguous(), strict=False))
        for kind in list(by_kind)[len(self.kinds) :]:
            by_kind[KINDS[kind].sensed_as] = by_kind[KINDS[kind].sensed_as] + by_kind.pop(kind)
        relaxation, *others = by_kind.values()
        density = (relaxation * self.faults.density_for_a_rate + QUIET_DENSITY).clamp(max=1)
        chances = (-KINDS[kind].limit * torch.expm1(-rate) for kind, rate in zip(self.kinds[1:], others, strict=True))
        by_block = torch.stack([density, *chances], dim=1)[..., : rates.shape[3]]
        return by_block.repeat_interleave(BLOCK_CYCLES, dim=0)[: span.window.end - span.window.site_start]
