"""The host's part of the tiered solver for machines without the native kernels.

Every shot gets BP. `ldpc` solves each sector a few times with jitter, the results are joined, and nothing is searched.
PyMatching keeps the distance of a graph, and SciPy finds the lightest error of a small matrix.
"""

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special

from qptorch.base.interrupts import check_interrupt
from qptorch.solvers.ensemble import joined, member_noise
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.kernels.interface import Answers, Evidence
from qptorch.solvers.ldpc_osd import ldpc_osd, table_bytes
from qptorch.solvers.sectors import SplitModel
from qptorch.solvers.settings import SolverSettings

_JITTERED = SolverSettings(post="osd0", trials=7)
_SWEEP = SolverSettings(trials=2)
_SWEEP_BYTES = 16 << 20  # of ldpc's table; a larger sweep takes longer than all the other members
_UNANIMOUS_GAP = 10.0  # seven members that agree are no proof, so this is half the horizon
_SMALL_MODEL = 64, 128  # checks and mechanisms, as in native/search/branch_and_bound.hpp


class LdpcBatch:
    def __init__(self, model: SplitModel, syndromes: np.ndarray, priors: np.ndarray, answers: Answers) -> None:
        self.model, self.syndromes, self.answers = model, syndromes, answers
        self.priors = priors.astype(float).clip(1e-30, 0.5)

    def start(self) -> np.ndarray:
        return np.arange(len(self.syndromes))

    def finish(self, llrs: list[np.ndarray], weights: list[np.ndarray]) -> None:
        model, answers, evidence = self.model, self.answers, Evidence(*self.answers.evidence.T)
        answers.evidence[:], answers.converged[:], evidence.disagreement[:] = np.nan, True, 0
        evidence.second_gap[:] = evidence.complement_weight[:] = np.inf
        corrections = np.zeros((len(self.syndromes), model.graph.variables), bool)
        for side, sector in enumerate(model.sectors):
            chosen, gaps, complement_weights = self._solve(side, llrs[side], weights[side])
            np.minimum(evidence.complement_weight, complement_weights, out=evidence.complement_weight)
            if model.is_graphlike and sector.keys.any():
                gaps[self._keep_distance(side, chosen)] = 0
            answers.converged[:] &= (chosen == (llrs[side] < 0)).all(1)
            np.minimum(evidence.second_gap, gaps, out=evidence.second_gap)
            self._lift(side, chosen, corrections)
        answers.solved[:] = model.graph.explains(corrections, self.syndromes)
        if not model.has_keys and model.graph.edges and np.less_equal(model.graph.matrix.shape, _SMALL_MODEL).all():
            listed = np.broadcast_to(-scipy.special.logit(self.priors), corrections.shape)
            for shot in np.flatnonzero(answers.solved):
                check_interrupt()
                lightest = _lightest(model.graph, self.syndromes[shot], listed[shot])
                if model.graph.explains(lightest[None], self.syndromes[[shot]])[0]:  # SciPy 1.15's may not
                    corrections[shot] = lightest
        answers.flips[:] = (model.observables.matrix @ corrections.T).T % 2
        if answers.corrections is not None:
            answers.corrections[:] = corrections

    def _solve(self, side: int, llrs: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """The chosen columns, a gap from how many members dissent, and the weight that the lightest dissent adds."""
        graph, rows, keys = self.model.sectors[side]
        likely = weights < 0  # ldpc never chooses an error for a zero syndrome, so these start as chosen
        own = self.syndromes[:, rows] ^ ((graph.matrix @ likely.T).T % 2 == 1)
        llrs, weights = np.where(likely, -llrs, llrs), np.abs(weights)
        priors = scipy.special.expit(-weights)
        orders = [llrs + bool(member) * member_noise(member, graph.variables) for member in range(_JITTERED.trials)]
        members = [ldpc_osd(graph, _JITTERED, own, priors, order)[0] for order in orders]
        if table_bytes(graph) < _SWEEP_BYTES:  # ordered by weight, so that a BP that went astray cannot mislead it
            members.append(ldpc_osd(graph, _SWEEP, own, priors, weights)[0])
        best = joined(graph, list(map(np.flatnonzero, members)), weights, len(own))
        is_undetectable = np.diff(graph.by_column.indptr) == 0
        for each in (best, *members):
            each[:, is_undetectable] = False
        dissents = np.array([np.bitwise_xor.reduce(keys * (member ^ best), axis=1) != 0 for member in members])
        extra = np.array([(weights * member).sum(1) for member in members]) - (weights * best).sum(1)
        others = np.vstack([np.where(dissents, extra, np.inf), weights[:, is_undetectable & (keys != 0)].T])
        share = dissents.mean(0)
        gaps = np.where(share, np.abs(scipy.special.logit(share.clip(0.1, 0.5))), _UNANIMOUS_GAP)
        return best ^ likely, gaps, others.min(0)

    def _keep_distance(self, side: int, chosen: np.ndarray) -> list[int]:
        """Takes matching's answer on the priors where that has under half the faults of the logical error between."""
        import pymatching  # slow to import

        (graph, rows, keys), columns, changed = self.model.sectors[side], self.model.columns[:, side], []
        edges = scipy.sparse.csc_matrix(graph.by_column, dtype=np.uint8)
        for shot, syndrome in enumerate(self.syndromes[:, rows]):
            check_interrupt()
            if shot < len(self.priors):
                exposure = np.bincount(columns + 1, -np.log1p(-2 * self.priors[shot].clip(max=0.499)))[1:]
                weights = -scipy.special.logit(-np.expm1(-exposure) / 2)
                matching = pymatching.Matching.from_check_matrix(edges, weights, use_virtual_boundary_node=True)
            if graph.explains(chosen[[shot]], syndrome[None])[0]:
                matched = matching.decode(syndrome) == 1
                difference = matched ^ chosen[shot]
                if np.bitwise_xor.reduce(keys[difference]) and 2 * matched.sum() < difference.sum():
                    chosen[shot] = matched
                    changed.append(shot)
        return changed

    def _lift(self, side: int, chosen: np.ndarray, corrections: np.ndarray) -> None:
        """Each column becomes its likeliest pure mechanism."""
        pure, priors = self.model.pure(side), np.broadcast_to(self.priors, corrections.shape)
        for correction, own, probabilities in zip(corrections, chosen, priors, strict=True):
            offers = pure[own[self.model.columns[pure, side]]]
            offers = offers[np.argsort(-probabilities[offers], kind="stable")]
            correction[offers[np.unique(self.model.columns[offers, side], return_index=True)[1]]] = True


def _lightest(graph: TannerGraph, syndrome: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """As an integer programme: each check's count of errors is its bit plus an even number."""
    counts = scipy.sparse.hstack([graph.matrix, -2 * scipy.sparse.eye_array(graph.checks)])
    found = scipy.optimize.milp(
        np.append(weights, np.zeros(graph.checks)),
        constraints=(counts, syndrome, syndrome),
        integrality=1,
        bounds=(0, np.append(np.ones(graph.variables), graph.matrix.sum(1) // 2)),
        options={"mip_rel_gap": 0},
    )
    return found.x[: graph.variables] > 0.5
