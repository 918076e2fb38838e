"""The noise of an ensemble's members, and the portable synthesis of their corrections. That in C++ also votes.

A cluster is a connected part of the difference between two corrections. It has no syndrome, so it can flip alone.
"""

import functools

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from qptorch.solvers.graph import TannerGraph


@functools.lru_cache(32)
def member_noise(member: int, variables: int) -> np.ndarray:
    """The same for every shot, so that a shot's result does not depend on its place in the batch."""
    return np.random.default_rng(member).standard_normal(variables, np.float32)


def joined(graph: TannerGraph, members: list[np.ndarray], weights: np.ndarray, shots: int) -> np.ndarray:
    """bool [shots, variables], from the flat places of each member's ones. Each cluster takes its lighter side."""
    best, weights = np.zeros((shots, graph.variables), bool), np.broadcast_to(weights, (shots, graph.variables))
    best.flat[members[0]] = True
    for member in members[1:] if graph.edges else ():
        places = np.divmod(np.setxor1d(np.flatnonzero(best), member, assume_unique=True), graph.variables)
        edges = graph.by_column[:, places[1]].tocoo()
        clusters = _linked(edges.col, places[0][edges.col] * graph.checks + edges.row, len(places[0]))
        best[places] ^= np.bincount(clusters, np.where(best[places], -1.0, 1.0) * weights[places])[clusters] < 0
    return best


def _linked(items: np.ndarray, links: np.ndarray, count: int) -> np.ndarray:
    """A label for each of `count` items. Those that share a link have the same."""
    distinct, link_nodes = np.unique(links, return_inverse=True)
    nodes = count + len(distinct)
    pairs = scipy.sparse.coo_array((np.ones(len(items)), (items, count + link_nodes)), (nodes, nodes))
    return scipy.sparse.csgraph.connected_components(pairs, directed=False)[1][:count]
