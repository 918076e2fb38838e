"""The host's part of the tiered solver for machines without the native kernels.

Every shot gets BP. `ldpc` solves each sector a few times with jitter, the trials are joined, and nothing is searched.
PyMatching keeps the distance of a graph, and SciPy finds the cheapest error of a small matrix.
"""

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special

from qptorch.base.interrupts import check_interrupt
from qptorch.solvers.ensemble import joined, trial_noise
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.kernels.interface import Answers, Evidence
from qptorch.solvers.ldpc_osd import ldpc_osd, table_bytes
from qptorch.solvers.sectors import SplitModel
from qptorch.solvers.settings import SolverSettings

_JITTERED = SolverSettings(post="osd0", trials=7)
_SWEEP = SolverSettings(trials=2)
_SWEEP_BYTES = 16 << 20  # of ldpc's table; a larger sweep takes longer than all the other trials
_UNANIMOUS_GAP = 10.0  # seven trials that agree are no proof, so this is half the horizon
_SMALL_MODEL = 64, 128  # checks and mechanisms, as in native/search/cheapest.hpp


class LdpcBatch:
    def __init__(self, model: SplitModel, syndromes: np.ndarray, priors: np.ndarray, answers: Answers) -> None:
        self.model, self.syndromes, self.answers = model, syndromes, answers
        self.priors = priors.astype(float).clip(1e-30, 0.5)

    def start(self) -> np.ndarray:
        return np.arange(len(self.syndromes))

    def finish(self, ratios: list[np.ndarray], costs: list[np.ndarray]) -> None:
        model, answers, evidence = self.model, self.answers, Evidence(*self.answers.evidence.T)
        answers.evidence[:], answers.converged[:], evidence.unrest[:] = np.nan, True, 0
        evidence.second_gap[:] = evidence.rival_cost[:] = np.inf
        corrections = np.zeros((len(self.syndromes), model.graph.variables), bool)
        for side, sector in enumerate(model.sectors):
            chosen, gaps, rival_costs = self._solve(side, ratios[side], costs[side])
            np.minimum(evidence.rival_cost, rival_costs, out=evidence.rival_cost)
            if model.is_graphlike and sector.keys.any():
                gaps[self._keep_distance(side, chosen)] = 0
            answers.converged[:] &= (chosen == (ratios[side] < 0)).all(1)
            np.minimum(evidence.second_gap, gaps, out=evidence.second_gap)
            self._lift(side, chosen, corrections)
        answers.solved[:] = model.graph.explains(corrections, self.syndromes)
        if not model.has_keys and model.graph.edges and np.less_equal(model.graph.matrix.shape, _SMALL_MODEL).all():
            prices = np.broadcast_to(-scipy.special.logit(self.priors), corrections.shape)
            for shot in np.flatnonzero(answers.solved):
                check_interrupt()
                cheapest = _cheapest(model.graph, self.syndromes[shot], prices[shot])
                if model.graph.explains(cheapest[None], self.syndromes[[shot]])[0]:  # SciPy 1.15's may not
                    corrections[shot] = cheapest
        answers.flips[:] = (model.observables.matrix @ corrections.T).T % 2
        if answers.corrections is not None:
            answers.corrections[:] = corrections

    def _solve(self, side: int, ratios: np.ndarray, costs: np.ndarray) -> tuple[np.ndarray, ...]:
        """The chosen columns, a gap from how many trials dissent, and what the cheapest dissent costs more."""
        graph, rows, keys = self.model.sectors[side]
        likely = costs < 0  # ldpc never chooses an error for a zero syndrome, so these start as chosen
        own = self.syndromes[:, rows] ^ ((graph.matrix @ likely.T).T % 2 == 1)
        ratios, costs = np.where(likely, -ratios, ratios), np.abs(costs)
        priors = scipy.special.expit(-costs)
        orders = [ratios + bool(trial) * trial_noise(trial, graph.variables) for trial in range(_JITTERED.trials)]
        trials = [ldpc_osd(graph, _JITTERED, own, priors, order)[0] for order in orders]
        if table_bytes(graph) < _SWEEP_BYTES:  # ordered by cost, so that a BP that went astray cannot mislead it
            trials.append(ldpc_osd(graph, _SWEEP, own, priors, costs)[0])
        best = joined(graph, list(map(np.flatnonzero, trials)), costs, len(own))
        is_undetectable = np.diff(graph.by_column.indptr) == 0
        for each in (best, *trials):
            each[:, is_undetectable] = False
        dissents = np.array([np.bitwise_xor.reduce(keys * (trial ^ best), axis=1) != 0 for trial in trials])
        extra = np.array([(costs * trial).sum(1) for trial in trials]) - (costs * best).sum(1)
        rivals = np.vstack([np.where(dissents, extra, np.inf), costs[:, is_undetectable & (keys != 0)].T])
        share = dissents.mean(0)
        gaps = np.where(share, np.abs(scipy.special.logit(share.clip(0.1, 0.5))), _UNANIMOUS_GAP)
        return best ^ likely, gaps, rivals.min(0)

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
        for correction, own, chances in zip(corrections, chosen, priors, strict=True):
            offers = pure[own[self.model.columns[pure, side]]]
            offers = offers[np.argsort(-chances[offers], kind="stable")]
            correction[offers[np.unique(self.model.columns[offers, side], return_index=True)[1]]] = True


def _cheapest(graph: TannerGraph, syndrome: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """As an integer programme: each check's count of errors is its bit plus an even number."""
    counts = scipy.sparse.hstack([graph.matrix, -2 * scipy.sparse.eye_array(graph.checks)])
    found = scipy.optimize.milp(
        np.append(costs, np.zeros(graph.checks)),
        constraints=(counts, syndrome, syndrome),
        integrality=1,
        bounds=(0, np.append(np.ones(graph.variables), graph.matrix.sum(1) // 2)),
        options={"mip_rel_gap": 0},
    )
    return found.x[: graph.variables] > 0.5
