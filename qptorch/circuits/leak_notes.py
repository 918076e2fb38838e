"""How often each qubit leaks, for how long and to what effect, kept in an error model where Stim passes over it.

A note is a tag on `shift_detectors 0`, which does nothing. The notes come first, one for each qubit.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import stim

from qptorch.base.errors import InputError
from qptorch.physics.kinds import RELAXATION

LEAK_KINDS = (RELAXATION, "readout", "gate", "leakage")  # of noise, that a leaked qubit brings
_MARK, _KEYS = "qptorch-leakage-1", ("chance", "cycles", *LEAK_KINDS)


class Leaks(NamedTuple):
    chance: np.ndarray  # [qubits]: of leaking in a cycle
    cycles: np.ndarray  # [qubits]: for which it then stays so, on average
    rates: np.ndarray  # [qubits, leak kinds], meanwhile


def with_leaks(model: stim.DetectorErrorModel, qubits: Sequence[int], leaks: Leaks) -> stim.DetectorErrorModel:
    rows = (" ".join(f"{key}={x:.4g}" for key, x in zip(_KEYS, row, strict=True)) for row in np.column_stack(leaks))
    notes = (f"shift_detectors[{_MARK} qubit={qubit} {row}] 0" for qubit, row in zip(qubits, rows, strict=True))
    return stim.DetectorErrorModel("\n".join(notes)) + model


def leaks_in(model: stim.DetectorErrorModel | None, qubits: Sequence[int]) -> Leaks | None:
    """A qubit without a note never leaks."""
    tags = (model[index].tag if hasattr(model[index], "tag") else "" for index in range(len(model))) if model else ()
    if not (notes := list(itertools.takewhile(lambda tag: tag.startswith(_MARK[:-1]), tags))):
        return None
    table, places = np.zeros((len(qubits), len(_KEYS))), {qubit: place for place, qubit in enumerate(qubits)}
    table[:, 1] = 1
    for note in notes:
        qubit, values = _parsed(note)
        if qubit not in places:
            raise InputError(f"the error model has a note on the leakage of qubit {qubit}, which the circuit lacks")
        table[places[qubit]] = values
    return Leaks(table[:, 0], table[:, 1], table[:, 2:])


def _parsed(note: str) -> tuple[int, list[float]]:
    mark, *pairs = note.split()
    if mark != _MARK:
        raise InputError(f"the error model's note {mark!r} is from a later qptorch; upgrade, or decode with `static`")
    try:
        named = dict(pair.split("=") for pair in pairs)
        qubit, values = int(named.pop("qubit")), [float(named.pop(key, key == "cycles")) for key in _KEYS]
    except (KeyError, ValueError):
        named, qubit, values = {"": ""}, 0, [0, 1]
    if named or not all(0 <= value < math.inf for value in values) or values[0] > 0.5 or values[1] < 1:
        raise InputError(
            f"the error model's note {note!r} must give a qubit, a chance up to 0.5, cycles from 1, "
            f"and rates of {', '.join(LEAK_KINDS)}, each as name=number"
        )
    return qubit, values
