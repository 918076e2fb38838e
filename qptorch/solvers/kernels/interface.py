"""What every BP kernel takes and returns."""

from typing import Literal, NamedTuple, Protocol

from torch import Tensor

# Bounds on log-likelihood ratios, which keep float32 finite for any priors and any number of iterations.
MESSAGE_LIMIT = 30.0
POSTERIOR_LIMIT = 80.0
MAX_MEAN = 1 - 1e-6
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


class BpKernel(Protocol):
    def __call__(self, syndromes: Tensor, priors: Tensor, options: BpOptions) -> Beliefs:
        """Takes bool [shots, checks] and float [shots or 1, variables]. Each shot stops when it converges."""
