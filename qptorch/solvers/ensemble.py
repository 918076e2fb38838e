"""Joins several corrections of one syndrome, cluster by cluster.

A cluster is a connected part of the difference between two corrections. It has no syndrome, so it can flip alone.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from qptorch.solvers.graph import TannerGraph

_UNANIMITY_COST = 4.0  # what the votes of all trials are worth, in units of log-likelihood


@functools.lru_cache(32)
def trial_noise(trial: int, variables: int) -> np.ndarray:
    """The same for every shot, so that a shot's result does not depend on its place in the batch."""
    return np.random.default_rng(trial).standard_normal(variables, np.float32)


def observable_keys(observables: scipy.sparse.sparray) -> np.ndarray:
    """uint64 [variables]. Over a set of variables, the XOR of these names the observables that the set flips."""
    entries, keys = observables.tocoo(), np.zeros(observables.shape[1], np.uint64)
    own = np.random.default_rng(0).integers(1, 1 << 63, observables.shape[0], np.uint64)
    np.bitwise_xor.at(keys, entries.col, own[entries.row])
    return keys


class _Difference(NamedTuple):
    """One entry for each variable of each shot in which two corrections differ."""

    shots: np.ndarray
    variables: np.ndarray
    clusters: np.ndarray
    changes: np.ndarray  # in cost, if the entry's whole cluster flips


def _joined(members: np.ndarray, links: np.ndarray, count: int) -> np.ndarray:
    """A label for each of `count` members. Those that share a link have the same."""
    distinct, link_nodes = np.unique(links, return_inverse=True)
    nodes = count + len(distinct)
    pairs = scipy.sparse.coo_array((np.ones(len(members)), (members, count + link_nodes)), (nodes, nodes))
    return scipy.sparse.csgraph.connected_components(pairs, directed=False)[1][:count]


class Ensemble:
    """`best`, bool [shots, variables], is improved in place."""

    def __init__(self, graph: TannerGraph, best: np.ndarray, costs: np.ndarray) -> None:
        self.graph, self.best, self.costs = graph, best, np.broadcast_to(costs, best.shape)
        self.trials = [np.flatnonzero(best)]
        self._chosen = self.trials[0]

    def add(self, rival: np.ndarray) -> None:
        """Takes each cluster in which the rival is cheaper."""
        self.trials.append(np.flatnonzero(rival))
        shots, variables, _, changes = self._difference(self.trials[-1])
        cheaper = shots[changes < 0], variables[changes < 0]
        self.best[cheaper] ^= True
        self._chosen = np.setxor1d(self._chosen, np.ravel_multi_index(cheaper, self.best.shape), assume_unique=True)

    def vote(self, keys: np.ndarray) -> None:
        """Flips observables where most trials do, if that costs little more.

        The cheapest error need not be in the likeliest class. Perturbed trials land in a class about as often as it
        is likely, so their votes stand for the many errors that are nearly as cheap.
        """
        parts = [self._difference(trial) for trial in self.trials]
        trials = np.repeat(np.arange(len(parts)), [len(part.shots) for part in parts])
        shots, variables, clusters, changes = map(np.concatenate, zip(*parts, strict=True))
        clusters = np.unique(clusters.astype(np.int64) * len(parts) + trials, return_inverse=True)[1]
        flips = np.zeros(len(clusters), np.uint64)
        np.bitwise_xor.at(flips, clusters, keys[variables])
        logical = flips[clusters] != 0
        if not logical.any():
            return
        shots, variables, clusters, changes, trials = (
            x[logical] for x in (shots, variables, clusters, changes, trials)
        )

        # A motion is the clusters that touch one another and flip the same observables.
        edges = self.graph.by_column[:, variables].tocoo()
        places = (shots[edges.col] * self.graph.checks + edges.row).astype(np.uint64) ^ flips[clusters[edges.col]]
        motions = _joined(clusters[edges.col], places, len(flips))[clusters]
        votes = np.bincount(np.unique(motions.astype(np.int64) * len(parts) + trials) // len(parts))
        by_cost = np.lexsort((clusters, changes, motions))
        cheapest = by_cost[np.unique(motions[by_cost], return_index=True)[1]]
        support = _UNANIMITY_COST * (2 * votes[motions[cheapest]] / len(parts) - 1)
        carried = np.isin(clusters, clusters[cheapest[support > changes[cheapest].clip(min=0)]])
        np.bitwise_xor.at(self.best, (shots[carried], variables[carried]), True)

    def _difference(self, trial: np.ndarray) -> _Difference:
        shots, variables = np.divmod(np.setxor1d(self._chosen, trial, assume_unique=True), self.graph.variables)
        edges = self.graph.by_column[:, variables].tocoo()
        clusters = _joined(edges.col, shots[edges.col] * self.graph.checks + edges.row, len(shots))
        changes = np.where(self.best[shots, variables], -1.0, 1.0) * self.costs[shots, variables]
        return _Difference(shots, variables, clusters, np.bincount(clusters, changes)[clusters])
