"""The noise of perturbed trials, and the portable way to join their corrections. native/search/election.cpp also votes.

A cluster is a connected part of the difference between two corrections. It has no syndrome, so it can flip alone.
"""

import functools

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from qptorch.solvers.graph import TannerGraph


@functools.lru_cache(32)
def trial_noise(trial: int, variables: int) -> np.ndarray:
    """The same for every shot, so that a shot's result does not depend on its place in the batch."""
    return np.random.default_rng(trial).standard_normal(variables, np.float32)


def joined(graph: TannerGraph, trials: list[np.ndarray], costs: np.ndarray, shots: int) -> np.ndarray:
    """bool [shots, variables], from the flat places of each trial's ones. Each cluster takes its cheaper side."""
    best, costs = np.zeros((shots, graph.variables), bool), np.broadcast_to(costs, (shots, graph.variables))
    best.flat[trials[0]] = True
    for trial in trials[1:] if graph.edges else ():
        places = np.divmod(np.setxor1d(np.flatnonzero(best), trial, assume_unique=True), graph.variables)
        edges = graph.by_column[:, places[1]].tocoo()
        clusters = _linked(edges.col, places[0][edges.col] * graph.checks + edges.row, len(places[0]))
        best[places] ^= np.bincount(clusters, np.where(best[places], -1.0, 1.0) * costs[places])[clusters] < 0
    return best


def _linked(members: np.ndarray, links: np.ndarray, count: int) -> np.ndarray:
    """A label for each of `count` members. Those that share a link have the same."""
    distinct, link_nodes = np.unique(links, return_inverse=True)
    nodes = count + len(distinct)
    pairs = scipy.sparse.coo_array((np.ones(len(members)), (members, count + link_nodes)), (nodes, nodes))
    return scipy.sparse.csgraph.connected_components(pairs, directed=False)[1][:count]
