"""OSD through `ldpc`, for machines without the native kernels."""

import threading
import warnings
from typing import Any

import numpy as np
import scipy.sparse
import scipy.special

from qptorch.base.interrupts import check_interrupt
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.settings import SolverSettings

MAX_TABLE_BYTES = 3 << 30
_ONE_AT_A_TIME = threading.Lock()  # a decoder has state; it also holds the GIL, so the lock costs nothing


def ldpc_decoder(graph: TannerGraph, method: str, order: int, **bp: Any) -> Any:
    import ldpc  # slow to import, and most runs never need it
    import ldpc.mod2

    matrix = scipy.sparse.csr_matrix(graph.matrix, dtype=np.uint8)
    if method != "osd0" and graph.variables < graph.checks + order:
        order = min(order, graph.variables - ldpc.mod2.rank(matrix))  # past this, ldpc writes out of bounds
    if method == "osd0" or order == graph.variables == 0:
        method, order = "osd0", 0
    return ldpc.BpOsdDecoder(matrix, error_rate=0.1, osd_method=method, osd_order=order, **bp)


def table_bytes(graph: TannerGraph) -> int:
    """The size of ldpc's table of OSD-CS candidates."""
    return max(graph.variables - graph.checks, 0) ** 2


def ldpc_osd(
    graph: TannerGraph, settings: SolverSettings, syndromes: np.ndarray, priors: np.ndarray, llrs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """ldpc has no OSD without BP. Where it has our BP, it runs that again from the priors.

    Otherwise it gets our posteriors as priors and one idle iteration. That keeps our column order.
    """
    method = "osd0" if settings.post == "greedy" else settings.post
    if method == "osd_cs" and table_bytes(graph) > MAX_TABLE_BYTES:
        size = table_bytes(graph) / 2**30
        warnings.warn(f"ldpc's OSD-CS needs {size:.0f} GB here, so OSD-0 runs; build the native kernels", stacklevel=2)
        method = "osd0"
    bp: dict[str, Any] = {"max_iter": settings.iterations, "bp_method": "product_sum"}
    if settings.bp[1:] != SolverSettings().bp[1:] or settings.trials > 1:
        bp = {"max_iter": 1, "bp_method": "minimum_sum", "ms_scaling_factor": 1e-12}
        priors = scipy.special.expit(-llrs.astype(float))
    corrections = np.zeros(llrs.shape, bool)
    with _ONE_AT_A_TIME:
        key = ("ldpc", method, settings.osd_order, *bp.values())
        if graph.edges and key not in graph.compiled:
            graph.compiled[key] = ldpc_decoder(graph, method, settings.osd_order, **bp)
        for shot, channel in enumerate(np.broadcast_to(priors, llrs.shape) if graph.edges else ()):
            check_interrupt()
            graph.compiled[key].update_channel_probs(channel.astype(float).clip(1e-30, 1 - 1e-7))
            corrections[shot] = graph.compiled[key].decode(syndromes[shot].astype(np.uint8))
    # For a syndrome that no error explains, ldpc answers wrongly and says nothing.
    return corrections, graph.explains(corrections, syndromes)
