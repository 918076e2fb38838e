"""Which mechanisms each kind of noise reaches from each site. A site is one qubit in one cycle."""

import numpy as np
import scipy.sparse

from qptorch.circuits.parsing.schedule import Schedule
from qptorch.physics.kinds import NoiseKind


def kind_exposure(
    kind: NoiseKind, schedule: Schedule, faults: np.ndarray, readings: np.ndarray, mechanisms: int
) -> scipy.sparse.csr_array:
    """[mechanisms, sites]: the exposure that a unit of rate adds.

    `faults` is the mechanism of each Pauli, [layers, 3, qubits], and `readings` has rows (record, qubit, mechanism).
    A mechanism of -1 is none.
    """
    qubits, cycles = len(schedule.qubits), schedule.layer_cycles
    if kind.acts_on == "readings":
        records, measured, rows = readings.T
        sites = schedule.record_cycles[records] * qubits + np.searchsorted(schedule.qubits, measured)
        weights = np.ones(len(rows))
    elif kind.acts_on == "layers":
        timed_layers = np.bincount(cycles, schedule.layer_us > 0).clip(min=1)[cycles, None, None]
        rows, sites = faults, cycles[:, None, None] * qubits + np.arange(qubits)
        weights = np.array(kind.own)[:, None] / timed_layers
    else:
        layers, own, partner = schedule.gate_pairs().T
        rows = np.hstack([faults[layers, :, own], faults[layers, :, partner]])
        sites, weights = (cycles[layers] * qubits + own)[:, None], np.array([*kind.own, *kind.partner])
    rows, sites, weights = np.broadcast_arrays(rows, sites, weights)
    seen = (rows >= 0) & (weights > 0)
    return scipy.sparse.csr_array((weights[seen], (rows[seen], sites[seen])), (mechanisms, schedule.cycles * qubits))
