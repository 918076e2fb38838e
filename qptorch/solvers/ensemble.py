"""Joins corrections of one syndrome, taking the cheaper one cluster by cluster."""

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from qptorch.solvers.graph import TannerGraph


def order_noise(trial: int, variables: int) -> np.ndarray:
    """The same for every shot, so that a shot's result does not depend on its place in the batch."""
    return np.random.default_rng(trial).standard_normal(variables, np.float32)


def keep_cheaper_clusters(graph: TannerGraph, best: np.ndarray, rival: np.ndarray, costs: np.ndarray) -> None:
    """Updates `best` [shots, variables]. A connected part of the difference has no syndrome, so it can flip alone."""
    shots, variables = np.divmod(np.flatnonzero(best != rival), graph.variables)
    if not len(shots):
        return
    edges = graph.by_column[:, variables].tocoo()
    checks, check_nodes = np.unique(shots[edges.col] * graph.checks + edges.row, return_inverse=True)
    nodes = len(shots) + len(checks)
    links = scipy.sparse.coo_array((edges.data, (edges.col, len(shots) + check_nodes)), (nodes, nodes))
    clusters = scipy.sparse.csgraph.connected_components(links, directed=False)[1][: len(shots)]
    changes = np.where(best[shots, variables], -1.0, 1.0) * np.broadcast_to(costs, best.shape)[shots, variables]
    cheaper = np.bincount(clusters, changes)[clusters] < 0
    best[shots[cheaper], variables[cheaper]] ^= True
