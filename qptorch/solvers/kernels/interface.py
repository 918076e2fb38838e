"""What every kernel takes and returns."""

from typing import Literal, NamedTuple, Protocol

import numpy as np
from torch import Tensor

# Bounds on log-likelihood ratios, which keep float32 finite for any priors and any number of iterations.
MESSAGE_LIMIT = 30.0
POSTERIOR_LIMIT = 80.0
MAX_MEAN = 1 - 1e-6
# The same for BP in sectors: on what it reports, and on a column's mean.
SECTOR_LIMIT, SECTOR_MAX_MEAN = 25.0, 1 - 1e-3
SECTOR_MESSAGE_LIMIT = 15.0  # on a detector check's; native/bp/sector_bp.hpp says why
POSTERIOR_SHARE = 0.25  # of a column's cost; the rest is its link's message
SYNC_INTERVAL = 10  # iterations between two looks, from the host, at whether every shot has converged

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

    ratios: Tensor  # from the mean error probability over the iterations; they order OSD
    costs: Tensor  # the prior, and the other sector's evidence


class SectorAnswer(NamedTuple):
    """The first tier's, on the host."""

    chosen: np.ndarray  # bool [shots, columns]
    disputed: np.ndarray  # bool [shots, checks]: on a cheap path to another answer
    gaps: np.ndarray  # float32 [shots]: what other answers cost
    converged: np.ndarray  # bool [shots]
    solved: np.ndarray  # bool [shots]


class FirstTierOptions(NamedTuple):
    """As in native/search/tiers.hpp."""

    reach: float
    doubt: float
    committed: int


class SearchOptions(NamedTuple):
    """As in native/search/trials.hpp."""

    trials: int
    iterations: int
    jitter: float
    reach: float
    enough: float


class HostTiers(Protocol):
    def solve(
        self, side: int, syndromes: np.ndarray, ratios: np.ndarray, costs: np.ndarray, options: FirstTierOptions
    ) -> SectorAnswer: ...

    def search(
        self, chosen: list[np.ndarray], priors: np.ndarray, disputed: np.ndarray, options: SearchOptions
    ) -> tuple[np.ndarray, np.ndarray]:
        """Corrections, bool [shots, mechanisms], and by what margin each won its disputes."""


class SectorKernel(Protocol):
    def __call__(self, syndromes: Tensor, priors: Tensor, iterations: int) -> list[SectorBeliefs]:
        """Takes what a `BpKernel` does. Every shot runs all the iterations."""


class BpKernel(Protocol):
    def __call__(self, syndromes: Tensor, priors: Tensor, options: BpOptions) -> Beliefs:
        """Takes bool [shots, checks] and float [shots or 1, variables]. Each shot stops when it converges."""
