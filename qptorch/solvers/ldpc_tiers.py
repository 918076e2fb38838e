"""The host's part of the tiered solver for machines without the native kernels.

`ldpc` solves each sector a few times with jitter. The trials are joined, and nothing is left in dispute.
"""

import numpy as np
import scipy.special

from qptorch.solvers.ensemble import Ensemble, trial_noise
from qptorch.solvers.kernels.interface import FirstTierOptions, SearchOptions, SectorAnswer
from qptorch.solvers.ldpc_osd import ldpc_osd, table_bytes
from qptorch.solvers.sectors import SplitModel
from qptorch.solvers.settings import SolverSettings

_JITTERED = SolverSettings(post="osd0", trials=7)
_SWEEP = SolverSettings(trials=2)
_SWEEP_BYTES = 16 << 20
_UNANIMOUS_GAP = 10.0


class LdpcTiers:
    def __init__(self, model: SplitModel) -> None:
        self.model = model

    def solve(
        self, side: int, syndromes: np.ndarray, ratios: np.ndarray, costs: np.ndarray, options: FirstTierOptions
    ) -> SectorAnswer:
        graph, rows, keys, _ = self.model.sectors[side]
        likely = costs < 0  # ldpc never chooses an error for a zero syndrome, so these start as chosen
        own = syndromes[:, rows] ^ ((graph.matrix @ likely.T).T % 2 == 1)
        ratios, costs = np.where(likely, -ratios, ratios), np.abs(costs)
        priors = scipy.special.expit(-costs)
        orders = [ratios + bool(trial) * trial_noise(trial, graph.variables) for trial in range(_JITTERED.trials)]
        trials = [ldpc_osd(graph, _JITTERED, own, priors, order)[0] for order in orders]
        if table_bytes(graph) < _SWEEP_BYTES:  # ordered by cost, so that a BP that went astray cannot mislead it
            trials.append(ldpc_osd(graph, _SWEEP, own, priors, costs)[0])
        best = trials[0].copy()
        ensemble = Ensemble(graph, best, costs)
        for trial in trials[1:] if graph.edges else ():
            ensemble.add(trial)
        for each in (best, *trials):
            each[:, np.diff(graph.by_column.indptr) == 0] = False
        dissent = np.mean([np.bitwise_xor.reduce(keys * (trial ^ best), axis=1) != 0 for trial in trials], axis=0)
        gaps = np.where(dissent, np.abs(scipy.special.logit(dissent.clip(0.1, 0.5))), _UNANIMOUS_GAP)
        flags = (best == (ratios < 0)).all(1), graph.explains(best, own)
        return SectorAnswer(best ^ likely, np.zeros_like(syndromes), gaps.astype(np.float32), *flags)

    def search(
        self, chosen: list[np.ndarray], priors: np.ndarray, disputed: np.ndarray, options: SearchOptions
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each column becomes its likeliest pure mechanism."""
        corrections = np.zeros((len(disputed), priors.shape[1]), bool)
        for side, columns in enumerate(chosen):
            pure = self.model.pure(side)
            for correction, own, chances in zip(
                corrections, columns, np.broadcast_to(priors, corrections.shape), strict=True
            ):
                offers = pure[own[self.model.columns[pure, side]]]
                offers = offers[np.argsort(-chances[offers], kind="stable")]
                correction[offers[np.unique(self.model.columns[offers, side], return_index=True)[1]]] = True
        return corrections, np.full(len(disputed), np.inf, np.float32)
