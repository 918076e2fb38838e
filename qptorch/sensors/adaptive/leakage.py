"""Which qubits have leaked in a shot: a hidden chain of two states for each, fed by the faults that BP finds there.

Arrays are [cycles, qubits, shots], or with the first two flattened into sites.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from qptorch.base.sparse import SparseOperator
from qptorch.base.tensors import Constant
from qptorch.circuits.parsing.leak_notes import Leaks
from qptorch.sensors.adaptive.site_model import SiteModel

_LEAST_SHARE = 0.3  # of a fitted exposure, that is left where no qubit seems to have leaked
_LARGEST_EVIDENCE = 8.0  # nats in one cycle; BP's posteriors are too rough for more


class Chain(NamedTuple):
    """The chances [qubits, 1] of being leaked in a cycle, for a qubit that was not in the last, and one that was."""

    enter: Tensor
    stay: Tensor

    def ahead(self, leaked: Tensor) -> Tensor:
        return leaked * self.stay + (1 - leaked) * self.enter

    def back(self, ratio: Tensor) -> Tensor:
        return (self.stay * ratio + 1 - self.stay) / (self.enter * ratio + 1 - self.enter)

    def excess(self, evidence: Tensor, from_afar: bool = False) -> Tensor:
        """The chance of being leaked, less what it is with no evidence.

        `from_afar` leaves out a cycle's own evidence and its neighbours', which plain faults share with it.
        """
        ratios = evidence.clamp(-_LARGEST_EVIDENCE, _LARGEST_EVIDENCE).exp().unbind()
        usual, before, after = [self.enter], [self.enter.expand_as(ratios[0])], [torch.ones_like(ratios[0])]
        for early, late in zip(ratios[:-1], ratios[:0:-1], strict=True):
            usual.append(self.ahead(usual[-1]))
            before.append(self.ahead(_updated(before[-1], early)))
            after.append(self.back(after[-1] * late))
        after.reverse()
        if from_afar:
            prior, ratio = [before[0], *map(self.ahead, before[:-1])], [*map(self.back, after[1:]), after[-1]]
            return _updated(torch.stack(prior), torch.stack(ratio)) - torch.stack(usual)
        return _updated(torch.stack(before), torch.stack(after) * torch.stack(ratios)) - torch.stack(usual)


def _updated(chance: Tensor, ratio: Tensor) -> Tensor:
    return chance * ratio / (chance * ratio + 1 - chance)


def evidence_weights(added: Tensor, background: Tensor) -> Tensor:
    """What a column's fault says for a leak that adds so much to its exposure. A leak's penalty is half of that."""
    return torch.log1p(added / background)


def priors_with(background: Tensor, change: Tensor) -> Tensor:
    return -0.5 * torch.expm1(-torch.maximum(background + change, _LEAST_SHARE * background))


class LeakFit:
    """For a span of cycles. `exposures` are [mechanisms, sites] for each leak kind."""

    def __init__(self, sites: SiteModel, exposures: Sequence[Any], leaks: Leaks) -> None:
        cycles, self.qubits = exposures[0].shape[1] // len(leaks.chance), len(leaks.chance)
        rates = (scipy.sparse.diags_array(np.tile(each, cycles)) for each in leaks.rates.T)
        added = scipy.sparse.csr_array(sum(exposure @ rate for exposure, rate in zip(exposures, rates, strict=True)))
        weights = scipy.sparse.coo_array(sites.members.matrix @ added)
        self.penalties = Constant(weights.sum(0)[:, None] / 2)
        parts = weights.data, sites.background.array[weights.row, 0]
        weights.data = evidence_weights(*map(torch.from_numpy, parts)).numpy()
        self.added, self.weights = SparseOperator(added), SparseOperator(weights.T)
        self.chain = Constant(leaks.chance[:, None]), Constant(1 - 1 / leaks.cycles[:, None])

    def change(self, posteriors: Tensor) -> Tensor:
        """From the columns' posteriors to the change in the mechanisms' exposures."""
        evidence = (self.weights(posteriors) - self.penalties.like(posteriors)).unflatten(0, (-1, self.qubits))
        return self.added(Chain(*(each.like(posteriors) for each in self.chain)).excess(evidence).flatten(0, 1))
