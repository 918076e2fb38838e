"""What the fits of every kind of noise share: spans of cycles, model selection, and the way from rates to priors."""

from typing import Any, NamedTuple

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
from qptorch.sensors.adaptive.network import Carry
from qptorch.sensors.adaptive.site_model import BLOCK_CYCLES, MIXED_SHARE, Seen, as_plain, is_mixed
from qptorch.sensors.adaptive.span_model import Layout, Span, SpanModel
from qptorch.sensors.alarms.alarm import DetectorAlarm
from qptorch.sensors.interface import View
from qptorch.solvers.interface import Hardware


class Fitted(NamedTuple):
    rates: Tensor  # on the host: [qubits, blocks, sensed or candidate kinds, shots]
    priors: Tensor | None  # on the host: [the window's mechanisms, shots], if a device has worked them out
    scores: KindScores


class BurstFit:
    """A network gives the first rates. If it `refines`, shots with other noise than quasiparticles are fitted again."""

    kinds = SENSED_KINDS
    mixed_share = MIXED_SHARE

    def __init__(self, windows: Windows, refines: bool = False) -> None:
        self.refines = refines
        self.windows, self.faults, self.xy_mm = windows, faults_of(windows.model), windows.model.xy_mm
        self.layout, self.noise = Layout(self.xy_mm), windows.model.priors(parity=True).numpy()
        self.leaks = leaks_in(self.faults.extra_noise, self.faults.timed_schedule().qubits)
        self.exposures = [self.faults.exposure(kind) for kind in CANDIDATE_KINDS]
        self.carry_shape = len(self.xy_mm), 0, 0

    def bytes_per_shot(self, cycles: int, backend: str) -> int:
        raise NotImplementedError

    def _first_rates(
        self, network: Any, span: Span, seen: Seen, hardware: Hardware, carry: Carry | None
    ) -> tuple[Tensor, Tensor]:
        """The rates, and the fault counts that `is_mixed` takes. All are on the device."""
        raise NotImplementedError

    def _unrefined(self, first: Tensor) -> Tensor:
        """The rates of a shot that is not fitted again."""
        return first

    def _refined(
        self, network: Any, span: Span, seen: Seen, hardware: Hardware, first: Tensor, earlier: KindScores
    ) -> tuple[Tensor, KindScores | None]:
        """By model selection, which scores the kinds anew."""
        with stage("check"):
            plain = as_plain(torch.stack(by_sensed_kind(first.movedim(2, 0)), 2))
            better, scores = span.model.model_selection(seen, plain, earlier.leads, hardware.threads)
        return better, scores._replace(fault_counts=scores.fault_counts + earlier.fault_counts)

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

    def fitted(
        self,
        network: Any,
        span: Span,
        seen: Seen,
        hardware: Hardware,
        window: Window | None = None,
        carry: Carry | None = None,
        earlier: KindScores | None = None,
    ) -> Fitted:
        """A device's rates, and the priors that follow from them in `window`, come back in one wait.

        `earlier` is what the earlier windows left.
        """
        device, priors = hardware.device, None
        with stage("sensor"):
            carried = carry and carry._replace(values=to_device(carry.values, device))
            first, counts = self._first_rates(network, span, seen.on(device), hardware, carried)
            if window and device != CPU:
                priors = self.priors(span, self._unrefined(first), window).T.contiguous().T
            first, counts, priors, filters = to_host(first, counts, priors, carried and carried.values)
            if carry:
                carry.values.copy_(filters)
        rates, earlier = self._unrefined(first), earlier or KindScores.blank(len(seen.detections))
        scores = KindScores(counts + earlier.fault_counts, earlier.leads.clone())
        if not self.refines or not len(mixed := is_mixed(scores.fault_counts, self.mixed_share).nonzero()[:, 0]):
            return Fitted(rates, priors, scores)
        better, anew = self._refined(network, span, seen.of(mixed), hardware, first[..., mixed], earlier.of(mixed))
        if anew:
            scores.fault_counts[:, mixed], scores.leads[:, mixed] = anew
            rates = with_unsensed_kinds(rates)
        if window and priors is not None:
            priors[:, mixed] = self.priors(span, better, window)
        return Fitted(rates.index_copy_(3, mixed, better), priors, scores)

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
