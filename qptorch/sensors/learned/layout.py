"""Names for a chip's detectors and mechanisms that are the same in every cycle, and for any number of cycles.

A detector's *slot* is what it measures. A mechanism's *type* is its detectors' slots and their cycles after its first.
"""

import collections
import hashlib
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse

from qptorch.base.errors import InputError
from qptorch.circuits.model.faults import Faults
from qptorch.circuits.parsing.owners import detector_owners


def slot_names(faults: Faults, apart: bool = True) -> np.ndarray:
    """int64 [detectors]. One qubit may have several detectors in a cycle, as in the last, which are told `apart`."""
    if faults.schedule is None:
        raise InputError("`learned` needs the circuit, as an error model does not say which qubits are measured")
    earlier: collections.Counter = collections.Counter()
    hashes, names = dict[tuple, int](), []
    for owner, cycle in zip(detector_owners(faults.schedule), faults.detector_cycles.tolist(), strict=True):
        earlier[owner, cycle] += apart
        if (slot := (owner, earlier[owner, cycle])) not in hashes:
            hashes[slot] = int.from_bytes(hashlib.sha256(repr(slot).encode()).digest()[:7], "little")
        names.append(hashes[slot])
    return np.array(names, np.int64)


def type_names(
    checks: scipy.sparse.csc_array, first_cycles: np.ndarray, slots: np.ndarray, cycles: np.ndarray
) -> np.ndarray:
    """int64 [mechanisms]. `slots` and `cycles` are the detectors'."""
    delays = cycles[checks.indices] - np.repeat(first_cycles, np.diff(checks.indptr))
    hashes = (slots[checks.indices] + delays).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    hashes = (hashes ^ hashes >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)
    running = np.append(np.uint64(0), np.bitwise_xor.accumulate(hashes))[checks.indptr]
    return (running[1:] ^ running[:-1]).view(np.int64)


def mechanism_types(faults: Faults, slots: np.ndarray) -> np.ndarray:
    return type_names(faults.effects[: faults.num_detectors], faults.first_cycles, slots, faults.detector_cycles)


def places_in(known: np.ndarray, names: np.ndarray) -> np.ndarray:
    """Among the rising `known` names, or -1."""
    places = known.searchsorted(names).clip(max=len(known) - 1)
    return np.where(known[places] == names, places, -1) if len(known) else np.full(len(names), -1)


class Layout(NamedTuple):
    """What a network was trained on. Each is int64 and rising."""

    qubits: np.ndarray
    slots: np.ndarray
    types: np.ndarray  # those that the network has weights for

    @classmethod
    def of(cls, runs: list[Faults], has_types: bool) -> Self:
        slots = [slot_names(run, has_types) for run in runs]
        types = list(map(mechanism_types, runs, slots)) if has_types else [np.zeros(0, np.int64)]
        return cls(_qubits(runs[0]), np.unique(np.concatenate(slots)), np.unique(np.concatenate(types)))

    def misfit(self, faults: Faults) -> str:
        """How a run is of another chip or code than this layout, if it is."""
        slots, qubits = slot_names(faults, bool(len(self.types))), _qubits(faults)
        if len(qubits) != len(self.qubits):
            return f"the circuit has {len(qubits)} qubits, and not {len(self.qubits)}"
        if len(strangers := np.setdiff1d(qubits, self.qubits)):
            return f"only the circuit uses qubit {strangers[0]}"
        if len(strangers := np.flatnonzero(places_in(self.slots, slots) < 0)):
            return (
                f"only the circuit has a detector like D{strangers[0]}; is the basis the same, with two rounds or more?"
            )
        return ""


def _qubits(faults: Faults) -> np.ndarray:
    return np.array(faults.schedule.qubits if faults.schedule else [], np.int64)
