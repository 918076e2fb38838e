"""What a leaked or lost qubit does to the priors. A site is one qubit in one cycle."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.special

from qptorch.circuits.model.tracing import Trace
from qptorch.circuits.parsing.schedule import Schedule
from qptorch.physics.kinds import LARGEST_RATE

# The exposure of each fault in the gates. Many of them make up a mechanism, and with full scrambling of each, the
# search had more ties and up to 10% more failures.
_IN_GATES = 1.0
# A flag may also stand for a qubit that was replaced before its gates, as Stim's HERALDED_ERASE does. The detectors
# that only the gates reach tell which, as they are coins or else seldom fire. Each adds so much to the log-odds of the
# gates' share. The odds start low, as a small share already offers the solver many cheap faults.
_AT_FIRST, _IF_SILENT, _IF_FIRED = -2.1, -0.41, 1.13


def erasure_effects(schedule: Schedule, traced: Trace) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
    """[mechanisms, sites]: the faults of the qubit before its gates, and those in or after them."""
    qubits, (layers, own, partner) = len(schedule.qubits), schedule.gate_pairs().T
    cycles = np.append(schedule.layer_cycles[1:], schedule.cycles - 1)  # a fault after a layer is one before the next
    first_gates = np.full((schedule.cycles, qubits), len(cycles))
    np.minimum.at(first_gates, (schedule.layer_cycles[layers], own), layers)
    is_before = (np.arange(len(cycles))[:, None] < first_gates[cycles])[:, None]
    sites, (records, measured, _) = cycles[:, None, None] * qubits + np.arange(qubits), traced.readings.T
    read = schedule.record_cycles[records] * qubits + np.searchsorted(schedule.qubits, measured)
    met = (schedule.layer_cycles[layers] * qubits + own)[:, None]

    def counts(*parts: tuple[np.ndarray, np.ndarray]) -> scipy.sparse.csr_array:
        flat = ([each.ravel() for each in np.broadcast_arrays(*part)] for part in parts)
        rows, columns = map(np.concatenate, zip(*flat, strict=True))
        entries = np.ones((rows >= 0).sum(), np.float32), (rows[rows >= 0], columns[rows >= 0])
        return scipy.sparse.csr_array(entries, (len(traced.background), schedule.cycles * qubits))

    return (
        counts((np.where(is_before, traced.faults, -1), sites)),
        counts(
            (np.where(is_before, -1, traced.faults), sites),
            (traced.faults[layers, :, partner], met),
            (traced.misreads[records], read),
        ),
    )


class Erasures:
    """Of one window, from those two matrices and its checks."""

    def __init__(self, own: Any, in_gates: Any, checks: Any) -> None:
        self._own, self._in_gates = (scipy.sparse.csr_array(each.T) for each in (own, in_gates))
        self._seen = [(each @ checks.T.astype(np.float32)).tocsr() for each in (self._own, self._in_gates)]

    def probabilities(self, erased: np.ndarray, detections: np.ndarray | None) -> scipy.sparse.coo_array:
        """[shots, mechanisms]: what they gain, from bool [shots, sites] and the window's detections."""
        flags, odds = scipy.sparse.csr_array(erased), np.zeros(len(erased))
        if detections is not None:
            by_itself, by_gates = ((flags @ each).astype(bool) for each in self._seen)
            shots, detectors = (by_gates > by_itself).nonzero()
            votes = np.where(detections[shots, detectors], _IF_FIRED, _IF_SILENT)
            odds += _AT_FIRST + np.bincount(shots, votes, len(odds))
        in_gates = scipy.sparse.diags_array(_IN_GATES * scipy.special.expit(odds)) @ flags
        exposures = (LARGEST_RATE * flags @ self._own + in_gates @ self._in_gates).tocoo()
        exposures.data = -np.expm1(-exposures.data) / 2
        return exposures
