"""Many sets of faults side by side. A set holds events: a mechanism fires if it has an odd number of them."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse


class FaultSets(NamedTuple):
    size: int  # the number of sets
    owners: np.ndarray  # each event's set, in any order
    mechanisms: np.ndarray

    @classmethod
    def listed(cls, sets: Sequence[np.ndarray]) -> Self:
        owners = np.arange(len(sets)).repeat([len(each) for each in sets])
        return cls(len(sets), owners, np.concatenate([np.zeros(0, int), *sets]))

    @classmethod
    def of_rows(cls, rows: np.ndarray) -> Self:
        return cls(len(rows), np.arange(len(rows)).repeat(rows.shape[1]), rows.ravel())

    @classmethod
    def drawn(cls, size: int, bounds: np.ndarray, rng: np.random.Generator, share: float = 1) -> Self:
        """Each mechanism gets a Poisson number of events. `bounds` is the running sum of their means."""
        owners = np.arange(size).repeat(rng.poisson(share * bounds[-1], size))
        return cls(size, owners, bounds[:-1].searchsorted(bounds[-1] * rng.random(len(owners)), "right"))

    def counts(self, events: np.ndarray | slice = slice(None)) -> np.ndarray:
        return np.bincount(self.owners[events], minlength=self.size)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Over each set's events, of a value for each mechanism."""
        return np.bincount(self.owners, values[self.mechanisms], self.size)

    def only(self, events: np.ndarray) -> Self:
        return self._replace(owners=self.owners[events], mechanisms=self.mechanisms[events])

    def plus(self, other: "FaultSets") -> Self:
        """Set by set."""
        return type(self)(self.size, *(np.concatenate(pair) for pair in zip(self[1:], other[1:], strict=True)))

    def followed_by(self, other: "FaultSets") -> Self:
        return self.plus(other._replace(owners=other.owners + self.size))._replace(size=self.size + other.size)

    def where(self, is_ours: np.ndarray, other: "FaultSets") -> Self:
        return self.only(is_ours[self.owners]).plus(other.only(~is_ours[other.owners]))

    def take(self, sets: np.ndarray) -> Self:
        """A set may be taken several times."""
        counts = self.counts()
        places, owners = spans((counts.cumsum() - counts)[sets], counts[sets])
        return type(self)(len(sets), owners, self.mechanisms[np.argsort(self.owners, kind="stable")[places]])

    def as_matrix(self, mechanisms: int) -> scipy.sparse.csr_array:
        """[sets, mechanisms]: the numbers of events."""
        return scipy.sparse.csr_array((np.ones(len(self.owners), int), self[1:]), (self.size, mechanisms))


def spans(starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places in all of these ranges, end to end, and the range that each is from."""
    owners = np.arange(len(starts)).repeat(lengths)
    return np.arange(len(owners)) + (starts + lengths - lengths.cumsum())[owners], owners
