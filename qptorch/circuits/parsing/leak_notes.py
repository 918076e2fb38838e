"""How often each qubit leaks, for how long and to what effect, kept in an error model where Stim passes over it.

A note is a tag on `shift_detectors 0`, which does nothing. There is one for each qubit. They are written first, and
read wherever they stand.
"""

import math
import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import stim

from qptorch.base.errors import InputError
from qptorch.physics.kinds import RELAXATION

LEAK_KINDS = (RELAXATION, "readout", "gate", "leakage")  # of noise, that a leaked qubit brings
_MARK, _KEYS = "qptorch-leakage-1", ("chance", "cycles", *LEAK_KINDS)
_TAG = re.compile(r"\[([^\]\n]*)\]")
_LOOSE_MARK = re.compile(r"\W*qptorch[\W_]*leak(?:age)?(?:[\W_]*v?(\d+))?(?![\w.])", re.IGNORECASE)
_LIKE_A_NOTE = re.compile(r"qptorch|leak.*=|qubit\s*=.*chance\s*=", re.IGNORECASE)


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
    tags = [tag for tag in dict.fromkeys(_TAG.findall(str(model or ""))) if _LIKE_A_NOTE.search(tag)]
    if strays := [tag for tag in tags if not _LOOSE_MARK.match(tag)]:
        message = f"the error model's tag {strays[0]!r} is ignored; a note on leakage starts with {_MARK}"
        warnings.warn(message, stacklevel=2)
    notes: dict[int, list[float]] = {}
    for qubit, values in (_parsed(tag) for tag in tags if tag not in strays):
        if qubit not in qubits:
            raise InputError(f"the error model has a note on the leakage of qubit {qubit}, which the circuit lacks")
        if notes.get(qubit, values) != values:
            warnings.warn(
                f"the error model's notes on the leakage of qubit {qubit} differ; the last is used", stacklevel=2
            )
        notes[qubit] = values
    if not notes:
        return None
    table = np.array([notes.get(qubit, [key == "cycles" for key in _KEYS]) for qubit in qubits], float)
    return Leaks(table[:, 0], table[:, 1], table[:, 2:])


def _parsed(note: str) -> tuple[int, list[float]]:
    mark = _LOOSE_MARK.match(note)
    assert mark is not None
    if int(mark[1] or 1) != 1:
        raise InputError(
            f"the error model's note {mark[0]!r} is from a later qptorch; upgrade, or decode with `static`"
        )
    pairs = re.sub(r"\s*=\s*", "=", re.sub("[,;:]", " ", note[mark.end() :].lower())).split()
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
