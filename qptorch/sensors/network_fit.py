"""The fit of every kind of noise: rounds of BP that attribute faults, each followed by the trained network."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from qptorch.base import native
from qptorch.base.sparse import SparseOperator
from qptorch.base.tensors import Constant, pad_shots
from qptorch.circuits.fault_model import faults_of
from qptorch.circuits.leak_notes import LEAK_KINDS, Leaks, leaks_in
from qptorch.circuits.windows import Window, Windows
from qptorch.physics.coherence import QUIET_DENSITY
from qptorch.physics.kinds import KINDS, SENSED_KINDS, reaches_partners
from qptorch.sensors.alarm import DetectorAlarm
from qptorch.sensors.base import View
from qptorch.sensors.burst_check import CHECKED_KINDS, BurstCheck, coarse_and_fine_shapes, with_unsensed_kinds
from qptorch.sensors.leakage import LeakFit, chances_with
from qptorch.sensors.network import FEATURES, ROUNDS, BurstNetwork, Carry
from qptorch.sensors.parity_bits import ParityBits
from qptorch.sensors.shapes import Shapes
from qptorch.sensors.site_model import BLOCK_CYCLES, Seen, SiteModel, in_blocks, spatial_pools

_FORETOLD_FAULTS = 0.2  # a detector for which the reports expect so many more than usual cannot raise the alarm


class Layout:
    """What follows from the qubits' places alone."""

    def __init__(self, xy_mm: np.ndarray) -> None:
        self.xy_mm, self.pools = xy_mm, spatial_pools(xy_mm)

    @functools.cached_property
    def shapes(self) -> tuple[Shapes, Shapes]:
        return coarse_and_fine_shapes(self.xy_mm)


class SpanModel:
    """What windows with equal matrices share. Each part is built when it is first needed; quiet shots need few."""

    def __init__(
        self, layout: Layout, earlier: int, checks: Any, noise: np.ndarray, t_us: np.ndarray, *exposures: Any
    ) -> None:
        self.layout, self.earlier, self.t_us, self.exposures = layout, earlier, t_us, exposures
        self.checks = scipy.sparse.csr_array(checks, dtype=float)
        self.background, self.likely = -np.log(np.abs(1 - 2 * noise).clip(min=1e-12)), noise > 0.5
        self.inverted = Constant(self.checks @ self.likely % 2 == 1)
        self._exposure, self._likely = Constant(self.background[:, None]), Constant(self.likely[:, None])
        self._leak_fit: LeakFit | None = None
        self._mechanisms: dict[tuple[int, int], ParityBits] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "check"}

    def reach(self, kinds: int) -> scipy.sparse.csr_array:
        """For the first so many of the checked kinds."""
        return in_blocks(list(self.exposures[:kinds]), len(self.layout.xy_mm))

    @functools.cached_property
    def sites(self) -> SiteModel:
        return SiteModel(self.checks, self.background, self.reach(len(SENSED_KINDS)), self.layout.pools, self.earlier)

    @functools.cached_property
    def check(self) -> BurstCheck:
        return BurstCheck(self.sites, self.layout.shapes, self.reach(len(CHECKED_KINDS)))

    @property
    def leak_exposures(self) -> list[Any]:
        return [self.exposures[CHECKED_KINDS.index(kind)] for kind in LEAK_KINDS]

    def with_leaks(self, leaks: Leaks, seen: Seen, backend: str) -> Tensor:
        """[mechanisms, shots]: the background's chances, with each qubit's leaks where the shot shows them."""
        self._leak_fit = self._leak_fit or LeakFit(self.sites, self.leak_exposures, leaks)
        change = self._leak_fit.change(self.sites.posteriors(seen, backend))
        chances = chances_with(self._exposure.like(change), change)
        return torch.where(self._likely.on(change.device), 1 - chances, chances) if self.likely.any() else chances

    @functools.cached_property
    def _flips(self) -> SparseOperator:
        return SparseOperator(self.checks)

    @functools.cached_property
    def _most_usual(self) -> Constant:
        return Constant(self.checks @ (-np.expm1(-self.background) / 2) + _FORETOLD_FAULTS)

    def upright(self, detections: Tensor, told: Tensor | None = None) -> Tensor:
        """Without the skipped detectors, or the flips of mechanisms that are likelier than not.

        `told`, [shots, mechanisms], stands for the model's background.
        """
        kept = detections[:, detections.shape[1] - self.checks.shape[0] :]
        if told is None:
            return kept ^ self.inverted.on(kept.device) if self.likely.any() else kept
        return kept ^ (self._flips((told.T > 0.5).float()).T % 2 == 1) if told.max() > 0.5 else kept

    def seen(self, detections: Tensor, told: Tensor | None = None) -> Seen:
        return Seen(
            pad_shots(self.upright(detections, told), dim=0), None if told is None else self.sites.exposures(told)
        )

    def unexplained(self, detections: Tensor, told: Tensor) -> Tensor:
        """Upright, and without those that the chip's own reports foretell."""
        expected = self._flips(told.T if told.max() <= 0.5 else torch.minimum(told, 1 - told).T).T
        return self.upright(detections, told) & (expected <= self._most_usual.like(expected))

    def checked(self, seen: Seen, rates: Tensor) -> Tensor:
        """From the network's first round. Leakage joins the kinds if any shot is checked."""
        plain, is_mixed = self.sites.triage(rates)
        if not len(mixed := is_mixed.nonzero()[:, 0]):
            return plain
        guess = rates[..., mixed].cpu().flatten(0, 1), plain[..., mixed].cpu().flatten(0, 1)
        better = self.check(seen.of(mixed).on_host(), *guess).unflatten(0, rates.shape[:2])
        return with_unsensed_kinds(plain).index_copy_(3, mixed, better.to(rates.device))

    def chances(self, rates: Tensor, first: int) -> Tensor:
        """[mechanisms from `first` on, shots]."""
        key = first, rates.shape[2]
        if key not in self._mechanisms:
            parts = self.reach(rates.shape[2])[first:], self.background[first:], self.likely[first:]
            self._mechanisms[key] = ParityBits(*parts, np.ones(0))
        return self._mechanisms[key].chances(rates.flatten(0, 2))


class Span(NamedTuple):
    """The cycles that one fit covers."""

    window: Window
    model: SpanModel


class NetworkFit:
    """Fits a model's detections. Training and decoding share it."""

    kinds = SENSED_KINDS

    def __init__(self, windows: Windows, checks: bool = False) -> None:
        """With `checks`, the check takes the place of the network's later rounds."""
        self.windows, self.faults, self.xy_mm = windows, faults_of(windows.model), windows.model.xy_mm
        self.layout, self.noise = Layout(self.xy_mm), windows.model.priors(parity=True).numpy()
        self.checks, self.leaks = checks, leaks_in(self.faults.extra_noise, self.faults.timed_schedule().qubits)
        self.exposures = [self.faults.exposure(kind) for kind in CHECKED_KINDS]

    def bytes_per_shot(self, cycles: int, backend: str) -> int:
        return cycles * len(self.xy_mm) * (40 if backend == "native" else 12 * FEATURES)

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
        return DetectorAlarm(model.checks, model.background, reach, model.t_us, self.xy_mm, false_alarm_rate)

    def alarm_input(self, span: Span, detections: Tensor) -> Tensor:
        return span.model.upright(detections)

    def sense(
        self,
        network: BurstNetwork,
        span: Span,
        detections: Tensor,
        view: View,
        refine: bool,
        carry: Carry | None = None,
        told: Tensor | None = None,
    ) -> tuple[Tensor, Callable[[], Tensor]]:
        sites = span.model.sites
        seen = span.model.seen(detections, told)
        checks = self.checks and native.kernels() is not None
        rates = sites.rates(network, seen, ROUNDS if refine and not checks else 1, view.backend, True, carry)
        if checks:
            rates = span.model.checked(seen, rates)
        first = view.window.columns.start - span.window.columns.start
        return span.model.chances(rates, first), lambda: self.strengths(span, rates)

    def leaky_priors(self, span: Span, detections: Tensor, view: View, told: Tensor | None) -> Tensor:
        """[shots, the view's mechanisms]."""
        assert self.leaks
        chances = span.model.with_leaks(self.leaks, span.model.seen(detections, told), view.backend)
        return chances[view.window.columns.start - span.window.columns.start :, : len(detections)].T

    def strengths(self, span: Span, rates: Tensor) -> Tensor:
        """[cycles, kinds, qubits, shots]: the density, then each other kind's error probability."""
        by_kind = dict(zip(CHECKED_KINDS, rates.permute(2, 1, 0, 3).contiguous(), strict=False))
        for kind in list(by_kind)[len(self.kinds) :]:
            by_kind[KINDS[kind].sensed_as] = by_kind[KINDS[kind].sensed_as] + by_kind.pop(kind)
        relaxation, *others = by_kind.values()
        density = (relaxation * self.faults.density_for_a_rate + QUIET_DENSITY).clamp(max=1)
        chances = (-KINDS[kind].limit * torch.expm1(-rate) for kind, rate in zip(self.kinds[1:], others, strict=True))
        by_block = torch.stack([density, *chances], dim=1)
        return by_block.repeat_interleave(BLOCK_CYCLES, dim=0)[: span.window.end - span.window.site_start]
