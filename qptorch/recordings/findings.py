"""Which unexplained correlations are faults that a model should gain."""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np
import scipy.sparse

from qptorch.recordings import correlations
from qptorch.recordings.correlations import Family
from qptorch.recordings.fitting import ExposureFit, Observed
from qptorch.recordings.moments import DetectorSets, incidence
from qptorch.recordings.sites import Sites

_JOINT_SHARE, _JOINT_SIGMAS = 0.7, 7.0
_BORNE_SHARE, _BORNE_SIGMAS = 0.4, 2.0
_EDGES_OF_A_DETECTOR = 6
# A fault of three detectors in one sector takes the model off matching, which on Sycamore cost 2% more failures and
# five times the time. It must be so many times likelier than two edges together by chance.
_WORTH_THE_GRAPH = 20


@dataclasses.dataclass
class Finding:
    """A family of correlations that the starting model lacks."""

    family: Family
    is_added: bool


@dataclasses.dataclass
class Review:
    sites: Sites
    checks: scipy.sparse.csc_array
    sides: np.ndarray  # each detector's sector
    fit: ExposureFit
    observe: Callable[[DetectorSets], list[Observed]]  # in the training shots, the held-out ones, and both

    def findings(self, pairs: list[Family]) -> list[Finding]:
        excess = {tuple(pair): family.exposure for family in pairs for pair in family.sets.tolist()}

        def accounts_for_its_pairs(family: Family) -> bool:
            """Leakage correlates a whole cluster a little, and is no single fault."""
            own = [excess[pair] for pair in itertools.combinations(family.sets[0].tolist(), 2) if pair in excess]
            return (
                bool(own)
                and family.is_confirmed
                and family.sigmas > _JOINT_SIGMAS
                and family.exposure > _JOINT_SHARE * max(own)
            )

        joint = list(filter(accounts_for_its_pairs, self._joint_families(pairs)))
        owed: dict[tuple[int, ...], float] = {}
        for family in joint:
            for pair in (pair for members in family.sets.tolist() for pair in itertools.combinations(members, 2)):
                owed[pair] = owed.get(pair, 0) + family.exposure
        findings = [Finding(family, self._is_worth_adding(family)) for family in joint]
        alone = np.zeros(len(self.sides), bool)
        alone[self.checks[:, np.diff(self.checks.indptr) == 1].indices] = True
        for family, share in zip(pairs, self._borne_shares(pairs), strict=True):
            left = family.exposure - np.mean([owed.get(tuple(pair), 0) for pair in family.sets.tolist()])
            # A pair across the sectors that is no sum of mechanisms would stop the model from splitting.
            fits = (np.ptp(self.sides[family.sets], axis=1) == 0) | alone[family.sets].all(1)
            is_fault = share < _BORNE_SHARE - _BORNE_SIGMAS / family.sigmas
            if left > family.exposure / 3:
                findings.append(
                    Finding(family._replace(exposure=left), bool(family.is_confirmed and is_fault and fits.all()))
                )
        return findings

    def _is_worth_adding(self, joint: Family) -> bool:
        edge_probability = np.median(self.checks @ self.fit.exposures) / 2 / _EDGES_OF_A_DETECTOR
        keeps_graph = np.bincount(self.sides[joint.sets[0]]).max() <= 2
        return bool(keeps_graph or joint.exposure / 2 > _WORTH_THE_GRAPH * edge_probability**2)

    def _borne_shares(self, pairs: list[Family]) -> list[float]:
        """How much of each correlation comes with the usual partners of its detectors.

        Where much does, known faults merely rise and fall together, as around a leaked qubit. A new mechanism would
        then explain away real errors, and decoders would fail more often.
        """
        if not pairs:
            return []
        partners = correlations.usual_partners(self.checks, self.fit.exposures)
        members = np.concatenate([family.sets for family in pairs])
        triples = np.dstack(
            np.broadcast_arrays(members[:, :1], members[:, 1:], partners[members].reshape(len(members), -1))
        )
        is_triple = (triples[..., 2:] != triples[..., :2]).all(2)
        if not is_triple.any():
            return [0.0] * len(pairs)
        sets, borne = DetectorSets(incidence(triples[is_triple], len(self.sides))), np.zeros(is_triple.shape)
        borne[is_triple] = np.nan_to_num(self.observe(sets)[-1].cumulants[sets.numbers(triples[is_triple])])
        by_family = np.split(borne.sum(1) / 2, np.cumsum([len(family.sets) for family in pairs])[:-1])
        return [own.mean() / family.exposure for own, family in zip(by_family, pairs, strict=True)]

    def _joint_families(self, pairs: list[Family]) -> list[Family]:
        if not (candidates := correlations.joint_faults(self.checks, self.sides, [x for x in pairs if x.is_confirmed])):
            return []
        both = scipy.sparse.hstack([self.checks, incidence(candidates, len(self.sides))], "csc")
        sets, families = DetectorSets(both), []
        *folds, _ = self.observe(sets)
        variances = sets.variances(exposures := np.append(self.fit.exposures, np.zeros(len(candidates))))
        shots, typical = np.array([fold.shots for fold in folds]), float(np.median(self.checks @ self.fit.exposures))
        for size in {len(members) for members in candidates} & set(range(len(sets.by_size) + 1)):
            own = np.array([members for members in candidates if len(members) == size])
            cumulants = np.stack([(fold.cumulants - sets.covers @ exposures)[sets.numbers(own)] for fold in folds])
            families += correlations.strong_families(
                self.sites, own, cumulants, variances[sets.numbers(own)], shots, typical
            )
        return families
