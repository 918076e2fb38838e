"""A memory experiment for any CSS code, from its two check matrices."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import stim

from qptorch.base import limits
from qptorch.base.errors import InputError
from qptorch.circuits.codes.memory import CssLayout, memory_circuit, require_pitch
from qptorch.circuits.codes.noise import noise_levels

_PITCH_MM = 2.5


def css_code(
    hx: Any,
    hz: Any,
    *,
    cycles: int,
    positions: Any = None,
    basis: str = "Z",
    noise: float = 0.0,
    noise_model: str = "uniform",
    pitch_mm: float | None = None,
) -> stim.Circuit:
    """A memory experiment, from the X and Z checks [checks, data qubits] as dense or sparse matrices of 0 and 1.

    The qubits are the data, then an ancilla for each X check, then one for each Z check. Observable i is the same
    logical qubit in both bases. A cycle measures the X checks and then the Z checks, each in as few layers as can be.
    That order is valid for any code, but one fault in a long check may spread so as to lower the distance.

    `positions`, [qubits, 2] or a mapping from qubits, is in millimetres, or in units of `pitch_mm`. If it has only the
    data, each ancilla lies in the middle of its check. By default the qubits fill a square grid with a pitch of 2.5 mm,
    roughly near those that they meet. `noise` and `noise_model` are as for `surface_code`.

    >>> hamming = [[1, 1, 1, 1, 0, 0, 0], [0, 1, 1, 0, 1, 1, 0], [0, 0, 1, 1, 0, 1, 1]]
    >>> steane = css_code(hamming, hamming, cycles=3, noise=0.001)
    >>> steane.num_qubits, steane.num_observables
    (13, 1)
    """
    from ldpc import mod2  # slow to import

    hx, hz = checked_matrices(hx, hz)
    x_logicals, z_logicals = logical_operators(hx, hz), logical_operators(hz, hx)
    if not len(x_logicals):
        raise InputError(f"these checks leave no logical qubit among the {hx.shape[1]} data qubits")
    overlaps = x_logicals.astype(int) @ z_logicals.T % 2
    x_logicals = np.asarray(mod2.inverse(overlaps.astype(np.uint8)), int) @ x_logicals % 2

    data, checks = hx.shape[1], dict[str, dict]()
    for kind, matrix, first in (("X", hx, data), ("Z", hz, data + len(hx))):
        checks[kind] = {first + index: support for index, support in enumerate(supports(matrix))}
    z_layers = [[pair[::-1] for pair in layer] for layer in _edge_colours(checks["Z"])]
    both = np.vstack([hx, hz])
    xy = _on_a_grid(both) if positions is None else _given_places(positions, both)
    layout = CssLayout(
        xy_mm=xy * require_pitch((_PITCH_MM if positions is None else 1.0) if pitch_mm is None else pitch_mm),
        data=range(data),
        checks=checks,
        logicals={"X": supports(x_logicals), "Z": supports(z_logicals)},
        cnot_layers=[*_edge_colours(checks["X"]), *z_layers],
    )
    return memory_circuit(layout, cycles, basis, noise_levels(noise, noise_model))


def checked_matrices(hx: Any, hz: Any) -> tuple[np.ndarray, np.ndarray]:
    """As uint8. One of them may be empty, as for a repetition code."""
    hx, hz = _as_matrix(hx, "hx"), _as_matrix(hz, "hz")
    hx, hz = (own if len(own) else other[:0] for own, other in ((hx, hz), (hz, hx)))
    if hx.shape[1] != hz.shape[1] or not len(hx) + len(hz):
        shapes = f"hx is {list(hx.shape)} and hz is {list(hz.shape)}"
        raise InputError(f"{shapes}; both must have a row for each check and a column for each data qubit")
    limits.require_within("the number of qubits", hx.shape[1] + len(hx) + len(hz), limits.SENSED_QUBITS, "use fewer")
    overlaps = (scipy.sparse.csr_array(hx, dtype=int) @ scipy.sparse.csr_array(hz, dtype=int).T).tocoo()
    if clashes := sorted(zip(*(each[overlaps.data % 2 == 1].tolist() for each in overlaps.coords), strict=True)):
        (x, z), more = clashes[0], "".join(f"; X check {x} and Z check {z}" for x, z in clashes[1:4])
        shared = f"as they share the data qubits {np.flatnonzero(hx[x] & hz[z]).tolist()}"
        others = f". Nor do {len(clashes) - 1} more pairs, such as{more[1:]}" if more else ""
        raise InputError(f"X check {x} and Z check {z} do not commute, {shared} (all count from 0){others}")
    return hx, hz


def _as_matrix(values: Any, name: str) -> np.ndarray:
    if scipy.sparse.issparse(values):
        limits.require_within(f"the longer side of {name}", max(values.shape), limits.SENSED_QUBITS, "use fewer qubits")
        values = values.toarray()
    try:
        matrix = np.asarray(values.to_dense().cpu() if hasattr(values, "to_dense") else values, np.float32)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a matrix of 0 and 1, with rows of equal length") from None
    if matrix.size and (matrix.ndim != 2 or not np.isin(matrix, (0, 1)).all()):
        raise InputError(f"{name} must be a matrix [checks, data qubits] of 0 and 1")
    return matrix.astype(np.uint8) if matrix.size else np.zeros((0, 0), np.uint8)


def logical_operators(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Those that commute with the other checks, and are independent of their own."""
    from ldpc import mod2

    commuting = mod2.nullspace(other).toarray() if other.any() else np.eye(other.shape[1], dtype=np.uint8)
    stacked = np.vstack([own, commuting]).astype(np.uint8)
    return stacked[[row for row in mod2.pivot_rows(stacked) if row >= len(own)]] if stacked.any() else stacked[:0]


def supports(matrix: np.ndarray) -> list[list[int]]:
    return [np.flatnonzero(row).tolist() for row in matrix]


def _edge_colours(checks: dict[int, list[int]]) -> list[list[tuple[int, int]]]:
    """Layers of (ancilla, data qubit), as many as the largest degree (König): swaps along a path free a colour."""
    met: dict[int, dict[int, int]] = {}  # each qubit's partner in each layer
    for ancilla, support in checks.items():
        for qubit in support:
            free, other = (
                next(x for x in itertools.count() if x not in met.setdefault(q, {})) for q in (ancilla, qubit)
            )
            path, colours = [qubit], itertools.cycle((free, other))
            while (following := met[path[-1]].get(next(colours))) is not None:
                path.append(following)
            for each in path:
                met[each] = {{free: other, other: free}.get(colour, colour): x for colour, x in met[each].items()}
            met[ancilla][free], met[qubit][free] = qubit, ancilla
    count = max((max(own) + 1 for own in met.values()), default=0)
    return [[(a, met[a][colour]) for a in checks if colour in met.get(a, ())] for colour in range(count)]


def _given_places(positions: Any, checks: np.ndarray) -> np.ndarray:
    if isinstance(positions, Mapping):
        if lacking := set(range(len(positions))) - positions.keys():
            raise InputError(f"the positions lack qubit {min(lacking)}; qubits count from 0")
        positions = [positions[qubit] for qubit in range(len(positions))]
    data, qubits = checks.shape[1], sum(checks.shape)
    try:
        xy = np.asarray(positions, float)
    except (TypeError, ValueError):
        xy = np.zeros(0)
    if xy.shape not in ((data, 2), (qubits, 2)) or not np.isfinite(xy).all():
        raise InputError(f"positions must be finite (x, y) for the {data} data qubits, or for all {qubits} qubits")
    return xy if len(xy) == qubits else np.vstack([xy, checks @ xy / checks.sum(1, keepdims=True).clip(min=1)])


def _on_a_grid(checks: np.ndarray) -> np.ndarray:
    """Sorted by their distances in the Tanner graph from far corners. Whole numbers give one order on any machine."""
    matrix, qubits = scipy.sparse.csr_array(checks), sum(checks.shape)
    graph = scipy.sparse.block_array([[None, matrix.T], [matrix, None]], format="csr")

    def steps_from(qubit: Any) -> np.ndarray:
        return np.minimum(scipy.sparse.csgraph.dijkstra(graph, indices=int(qubit), unweighted=True), qubits)

    first = steps_from(steps_from(0).argmax())
    second = steps_from(first.argmax())
    third = steps_from(np.minimum(first, second).argmax())
    along, across = first - second, third - steps_from(third.argmax())
    side, xy = math.ceil(math.sqrt(qubits)), np.zeros((qubits, 2))
    for x, column in enumerate(np.split(np.argsort(along + across, kind="stable"), range(side, qubits, side))):
        xy[column[np.argsort((along - across)[column], kind="stable")]] = [(x, y) for y in range(len(column))]
    return xy - xy.max(0) / 2
