"""Fits exposures to cumulants, under a prior that held-out shots choose.

A mechanism's log ratio to its start is a sum: one term for the chip, one that it shares with its like in other cycles,
and one of its own. Each has Student's prior, whose tails let a few bad qubits stand far out.
"""

from typing import NamedTuple

import numpy as np
import scipy.optimize

from qptorch.recordings.moments import DetectorSets

_CHIP_SPREAD, _TAIL = 1.5, 4.0  # the latter is the degrees of freedom
_SHARED_SPREADS, _OWN_SPREADS = (0.0, 0.08, 0.25, 0.7), (0.0, 0.08, 0.25, 0.7)
_LARGEST_LOG_RATIO, _LARGEST_EXPOSURE = 12.0, 4.0
_LEAST_GAIN = 4.0  # in chi-squared; a looser prior must earn it
_LEAST_EVENTS = 2.0  # however rare a set is in the model, it may be off by this many


class Spreads(NamedTuple):
    """The scales of the terms."""

    shared: float
    own: float


class Observed(NamedTuple):
    cumulants: np.ndarray  # NaN where unusable
    shots: int


class ExposureFit:
    def __init__(self, sets: DetectorSets, start: np.ndarray, families: np.ndarray) -> None:
        self.sets, self.start, self.families = sets, start, families
        self.covers, self.covered_by = sets.covers, sets.covers.T.tocsr()
        self.exposures, self.variances = start, sets.variances(start)
        self._terms = np.zeros(1 + families.max() + 1 + len(start))

    def weights(self, observed: Observed) -> np.ndarray:
        floor = (2 * _LEAST_EVENTS / observed.shots) ** 2
        return np.isfinite(observed.cumulants) / (self.variances / observed.shots + floor)

    def residuals(self, observed: Observed) -> np.ndarray:
        return np.nan_to_num(observed.cumulants - self.covers @ self.exposures)

    def reweigh(self) -> None:
        """Variances come from the model. Taken from the data, they would favour the sets that fired too seldom."""
        self.variances = self.sets.variances(self.exposures)

    def fit(self, observed: Observed, spreads: Spreads, steps: int = 25) -> None:
        weights, targets, count = self.weights(observed), np.nan_to_num(observed.cumulants), self.families.max() + 1
        prior = np.repeat([_CHIP_SPREAD, *spreads], [1, count, len(self.start)])

        def by_term(values: np.ndarray) -> np.ndarray:
            return np.concatenate([[values.sum()], np.bincount(self.families, values, count), values])

        def exposures_at(terms: np.ndarray) -> np.ndarray:
            logs = terms[0] + terms[1 + self.families] + terms[1 + count :]
            return self.start * np.exp(logs.clip(-_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO))

        # Each term is measured in about its own posterior's width, which L-BFGS needs to be quick.
        curvature = by_term(self.exposures**2 * (self.covered_by @ weights))
        curvature[0] = weights @ (self.covers @ self.exposures) ** 2
        units = prior / np.sqrt(1 + prior**2 * curvature)
        precision = np.divide(1, prior**2, out=np.zeros_like(prior), where=prior > 0)

        def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            exposures = exposures_at(terms := scaled * units)
            misfit = self.covers @ exposures - targets
            squares = _TAIL + precision * terms**2
            slope = (
                by_term(exposures * (self.covered_by @ (weights * misfit))) + (_TAIL + 1) * precision * terms / squares
            )
            return ((weights * misfit**2).sum() + (_TAIL + 1) * np.log(squares / _TAIL).sum()) / 2, slope * units

        first = np.divide(self._terms, units, out=np.zeros_like(units), where=units > 0)
        options = {"maxiter": steps, "maxcor": 5, "ftol": 1e-5}
        self._terms = scipy.optimize.minimize(loss, first, jac=True, method="L-BFGS-B", options=options).x * units
        self.exposures = exposures_at(self._terms).clip(max=_LARGEST_EXPOSURE)

    def choose_spreads(self, training: Observed, held_out: Observed) -> Spreads:
        """Loosens each term in turn while the held-out shots gain. Leaves the fit of the training shots."""

        def misfit(spreads: Spreads) -> float:
            self.fit(training, spreads)
            return float(self.weights(held_out) @ self.residuals(held_out) ** 2)

        for _ in range(2):
            self.fit(training, best := Spreads(0, 0))
            self.reweigh()
        least, kept = misfit(best), (self._terms, self.exposures)
        for name, choices in zip(Spreads._fields, (_SHARED_SPREADS, _OWN_SPREADS), strict=True):
            for choice in choices[1:]:
                if misfit(trial := best._replace(**{name: choice})) > least - _LEAST_GAIN:
                    break
                self.reweigh()
                least, best, kept = (
                    float(self.weights(held_out) @ self.residuals(held_out) ** 2),
                    trial,
                    (self._terms, self.exposures),
                )
            self._terms, self.exposures = kept
        return best
