"""What every kernel takes and returns."""

from typing import Literal, NamedTuple, Protocol, Self

import numpy as np
from torch import Tensor

# Bounds on log-likelihood ratios, which keep float32 finite for any priors and any number of iterations.
MESSAGE_LIMIT = 30.0
POSTERIOR_LIMIT = 80.0
MAX_MEAN = 1 - 1e-6
# The same for BP in sectors: on what it reports, and on a column's mean.
SECTOR_LIMIT, SECTOR_MAX_MEAN = 25.0, 1 - 1e-3
SECTOR_MESSAGE_LIMIT = 15.0  # on a detector check's; native/bp/sector_bp.hpp says why
POSTERIOR_SHARE = 0.25  # of a column's weight; the rest is its link's message
SYNC_INTERVAL = 20  # iterations between two looks, from the host, at whether every shot has converged

Summary = Literal["last", "mean", "highest"]


class BpOptions(NamedTuple):
    iterations: int
    layered: bool = False
    min_sum_scale: float = 0.0  # zero selects sum-product
    summary: Summary = "last"  # which error probability, over the iterations, is reported


class Beliefs(NamedTuple):
    llrs: Tensor  # float [shots, variables]: log(P(no error) / P(error))
    decisions: Tensor  # bool [shots, variables], from the last iteration
    converged: Tensor  # bool [shots]: the decisions give the syndrome


class SectorBeliefs(NamedTuple):
    """float32 [shots, columns] each."""

    llrs: Tensor  # from the mean error probability over the iterations; they order OSD
    weights: Tensor  # the prior, and the other sector's evidence


class Evidence(NamedTuple):
    """How sure each answer is, as in native/search/shots.hpp: float32 [shots] each."""

    first_gap: np.ndarray
    second_gap: np.ndarray
    margin: np.ndarray
    agreement: np.ndarray
    ambiguous_checks: np.ndarray
    disagreement: np.ndarray
    complement_weight: np.ndarray


class Answers(NamedTuple):
    """The arrays that the host's tiers fill in."""

    flips: np.ndarray  # bool [shots, observables]
    corrections: np.ndarray | None  # bool [shots, mechanisms]
    converged: np.ndarray  # bool [shots]
    solved: np.ndarray  # bool [shots]
    evidence: np.ndarray  # float32 [shots, the fields of Evidence]
    complements: np.ndarray | None = None  # like the corrections, from a search by weight

    @classmethod
    def blank(cls, shots: int, observables: int, mechanisms: int | None, reads_evidence: bool = True) -> Self:
        corrections = None if mechanisms is None else np.zeros((shots, mechanisms), bool)
        evidence = (np.zeros if reads_evidence else np.empty)((shots, len(Evidence._fields)), np.float32)
        converged, solved = np.zeros((2, shots), bool)
        return cls(np.zeros((shots, observables), bool), corrections, converged, solved, evidence)


class TierOptions(NamedTuple):
    """As in native/search/options.hpp."""

    matching_threshold: float
    iterations: int
    osd_llr_limit: float
    bp_threshold: float
    disagreement_limit: float
    horizon: float
    members: int
    member_iterations: int
    jitter: float
    enough_margin: float
    by_weight: bool = False


class SectorKernel(Protocol):
    def __call__(self, syndromes: Tensor, priors: Tensor, iterations: int) -> list[SectorBeliefs]:
        """Takes what a `BpKernel` does. Every shot runs all the iterations."""


class BpKernel(Protocol):
    def __call__(self, syndromes: Tensor, priors: Tensor, options: BpOptions) -> Beliefs:
        """Takes bool [shots, checks] and float [shots or 1, variables]. Each shot stops when it converges."""
