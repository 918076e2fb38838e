"""A span of cycles, with all that the adaptive sensor builds for it."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from qptorch.base.caching import cached_property, kept_in
from qptorch.base.sparse import SparseOperator
from qptorch.base.tensors import Constant, pad_shots
from qptorch.circuits.parsing.leak_notes import LEAK_KINDS, Leaks
from qptorch.circuits.windowing.windows import Window
from qptorch.physics.kinds import SENSED_KINDS
from qptorch.sensors.adaptive.leakage import LeakFit, priors_with
from qptorch.sensors.adaptive.model_selection import CANDIDATE_KINDS, ModelSelection, coarse_and_fine_shapes
from qptorch.sensors.adaptive.shapes import Shapes
from qptorch.sensors.adaptive.site_model import Seen, SiteModel, in_blocks, spatial_pools
from qptorch.sensors.parity_bits import ParityBits, exposures_of

_FORETOLD_FAULTS = 0.2  # a detector for which side information expects so many more than usual cannot raise the alarm


class Layout:
    """What follows from the qubits' places alone."""

    def __init__(self, xy_mm: np.ndarray) -> None:
        self.xy_mm, self.pools = xy_mm, spatial_pools(xy_mm)

    @cached_property
    def shapes(self) -> tuple[Shapes, Shapes]:
        return coarse_and_fine_shapes(self.xy_mm)


class SpanModel:
    """What windows with equal matrices share. Each part is built when it is first needed; quiet shots need few."""

    def __init__(
        self, layout: Layout, earlier: int, checks: Any, noise: np.ndarray, t_us: np.ndarray, *exposures: Any
    ) -> None:
        self.layout, self.earlier, self.t_us, self.exposures = layout, earlier, t_us, exposures
        self.checks = scipy.sparse.csr_array(checks, dtype=float)
        self.background, self.likely = exposures_of(noise), noise > 0.5
        self.inverted = Constant(self.checks @ self.likely % 2 == 1)
        self._exposure, self._likely = Constant(self.background[:, None]), Constant(self.likely[:, None])
        self._leak_fit: LeakFit | None = None
        self._mechanisms: dict[tuple[int, int], ParityBits] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "model_selection"}

    def sensitivity(self, kinds: int) -> scipy.sparse.csr_array:
        """For the first so many of the candidate kinds. It is large, so only what is built from it is kept."""
        return in_blocks(list(self.exposures[:kinds]), len(self.layout.xy_mm))

    @cached_property
    def sites(self) -> SiteModel:
        return SiteModel(
            self.checks, self.background, self.sensitivity(len(SENSED_KINDS)), self.layout.pools, self.earlier
        )

    @cached_property
    def model_selection(self) -> ModelSelection:
        return ModelSelection(self.sites, self.layout.shapes, self.sensitivity(len(CANDIDATE_KINDS)))

    @property
    def leak_exposures(self) -> list[Any]:
        return [self.exposures[CANDIDATE_KINDS.index(kind)] for kind in LEAK_KINDS]

    def with_leaks(self, leaks: Leaks, seen: Seen, backend: str) -> Tensor:
        """[mechanisms, shots]: the background's probabilities, with each qubit's leaks where the shot shows them."""
        self._leak_fit = self._leak_fit or LeakFit(self.sites, self.leak_exposures, leaks)
        change = self._leak_fit.change(self.sites.posteriors(seen.padded(), backend))
        priors = priors_with(self._exposure.like(change), change)
        priors = priors[:, : len(seen.detections)]
        return torch.where(self._likely.on(change.device), 1 - priors, priors) if self.likely.any() else priors

    @cached_property
    def _flips(self) -> SparseOperator:
        return SparseOperator(self.checks)

    @cached_property
    def _most_usual(self) -> Constant:
        return Constant(self.checks @ (-np.expm1(-self.background) / 2) + _FORETOLD_FAULTS)

    def upright(self, detections: Tensor, own_priors: Tensor | None = None) -> Tensor:
        """Without the skipped detectors, or the flips of mechanisms that are likelier than not.

        `own_priors`, [shots, mechanisms], stands for the model's background.
        """
        kept = detections[:, detections.shape[1] - self.checks.shape[0] :]
        if own_priors is None:
            return kept ^ self.inverted.on(kept.device) if self.likely.any() else kept
        return kept ^ (self._flips((own_priors.T > 0.5).float()).T % 2 == 1) if own_priors.max() > 0.5 else kept

    def seen(self, detections: Tensor, own_priors: Tensor | None = None) -> Seen:
        background = None if own_priors is None else self.sites.exposures(own_priors)[:, : len(own_priors)]
        return Seen(self.upright(detections, own_priors), background)

    def unexplained(self, detections: Tensor, own_priors: Tensor) -> Tensor:
        """Upright, and without those that side information foretells."""
        expected = self._flips(
            own_priors.T if own_priors.max() <= 0.5 else torch.minimum(own_priors, 1 - own_priors).T
        ).T
        return self.upright(detections, own_priors) & (expected <= self._most_usual.like(expected))

    def priors(self, rates: Tensor, first: int) -> Tensor:
        """[mechanisms from `first` on, shots]."""
        kinds = rates.shape[2]

        def build() -> ParityBits:
            return ParityBits(self.sensitivity(kinds)[first:], self.background[first:], self.likely[first:], np.ones(0))

        mechanisms = kept_in(self._mechanisms, (first, kinds), build)
        return mechanisms.probabilities(pad_shots(rates.flatten(0, 2)))[:, : rates.shape[3]]


class Span(NamedTuple):
    """The cycles that one fit covers."""

    window: Window
    model: SpanModel
