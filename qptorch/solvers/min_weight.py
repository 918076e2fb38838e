"""The minimum-weight solver. It takes the class of the lightest correction, which is the score that training moves."""

import math

import numpy as np

from qptorch.solvers.confidence import confidence_of, confidence_of_gap
from qptorch.solvers.interface import Hardware, Problem
from qptorch.solvers.kernels.interface import Answers, Evidence, TierOptions
from qptorch.solvers.kernels.selection import native_osd_module
from qptorch.solvers.sectors import SplitModel
from qptorch.solvers.settings import MinWeightSettings
from qptorch.solvers.tiered import TieredSolver, Tiers, iterations_for
from qptorch.solvers.trellis import Trellis

_HORIZON = 60.0  # nats; a heavier complement is not looked for


class MinWeightSolver(TieredSolver):
    """Without the C++ kernels it answers as the tiered solver does, and gives no complements but a trellis's."""

    def __init__(self, settings: MinWeightSettings, gives_complements: bool = False) -> None:
        super().__init__(settings)
        self._gives_complements = gives_complements

    def compile(self, problem: Problem) -> Tiers:
        return _Search(self.settings, problem, problem.hardware.backend == "native", self._gives_complements)

    def is_fused(self, hardware: Hardware) -> bool:
        return False  # the fast-forward reads the tiers' evidence


class _Search(Tiers):
    def __init__(self, settings: MinWeightSettings, problem: Problem, is_fused: bool, gives_complements: bool) -> None:
        self._gives_complements = gives_complements
        super().__init__(settings, problem, is_fused)

    def _exactly(self, trellis: Trellis, syndromes: np.ndarray, priors: np.ndarray) -> tuple[np.ndarray, ...]:
        errors, complements, gaps = trellis.lightest_two(syndromes, priors)
        return errors, confidence_of_gap(gaps, True), complements

    def _blank(self, shots: int) -> Answers:
        answers = super()._blank(shots)
        gives = self._gives_complements and self._has_kernels
        return answers._replace(complements=np.zeros_like(answers.corrections)) if gives else answers

    def _confidence(self, evidence: Evidence) -> np.ndarray:
        if not self._has_kernels:
            return confidence_of(evidence)
        return confidence_of_gap(evidence.complement_weight, self.matrices.split.is_graphlike)

    @property
    def _has_kernels(self) -> bool:
        return native_osd_module(*self.hardware[:2]) is not None

    def _options(self, model: SplitModel, distance: int) -> TierOptions:
        settings = self.settings
        return TierOptions(
            matching_threshold=0,
            iterations=iterations_for(model, settings.iterations),
            osd_llr_limit=settings.reach,
            bp_threshold=0,
            disagreement_limit=math.inf,
            horizon=_HORIZON,
            members=settings.trials,
            member_iterations=iterations_for(model, settings.trial_iterations),
            jitter=settings.jitter,
            enough_margin=settings.margin if model.has_keys else -math.inf,
            by_weight=True,
        )
