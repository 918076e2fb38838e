"""Whether a recording can be calibrated: its broken detectors, and signs that another circuit made it."""

import warnings

import numpy as np

from qptorch.base.errors import InputError
from qptorch.recordings.fitting import Observed
from qptorch.recordings.moments import DetectorSets

_LEAST_MISSED = 20  # detections that a silent detector should have had
_STUCK_RATE, _BROKEN_SHARE = 0.47, 0.3
_LEAST_PAIRED, _LEAST_DETECTIONS = 0.35, 2000
_OTHER_CIRCUIT = "the shots are not from this circuit, or are read in the wrong format or order"


def inverted_detectors(fired: np.ndarray, expected: np.ndarray, shots: int) -> np.ndarray:
    """bool [detectors]: those that fire clearly more often than not, as after a missed Pauli frame, and yet vary."""
    inverted = (fired > (1 - _STUCK_RATE) * shots + 2 * shots**0.5) & (expected > 0)
    inverted &= (fired < shots) | (expected * shots < _LEAST_MISSED)
    if inverted.any():
        message = (
            "inverted, and fired in most shots; the model turns them back, but cannot tell if an observable is too"
        )
        warnings.warn(f"{listed(np.flatnonzero(inverted))}: {message}", stacklevel=2)
    return inverted


def silent_detectors(fired: np.ndarray, expected: np.ndarray, shots: int) -> np.ndarray:
    """bool [detectors]: those that never fired, though they should have, from the starting model's chances."""
    if not fired.any():
        raise InputError(
            f"no detector fired in {shots} shots, so there is nothing to learn; check the file, or record more"
        )
    ratios = fired[expected > 0] / expected[expected > 0]
    scale = np.median(ratios) or np.median(ratios[ratios > 0] if ratios.any() else 0)
    return (fired == 0) & (scale * expected > _LEAST_MISSED)


def stuck_detectors(fired: np.ndarray, expected: np.ndarray, shots: int) -> np.ndarray:
    return (fired > _STUCK_RATE * shots) & (fired > shots / 4 + 2 * shots**0.5) & (expected < _STUCK_RATE)


def broken_detectors(dead: np.ndarray, stuck: np.ndarray) -> np.ndarray:
    """bool [detectors]. They tell nothing, and are left out."""
    if (dead | stuck).mean() > _BROKEN_SHARE:
        counts = f"{dead.sum()} of {len(dead)} detectors are dead and {stuck.sum()} are stuck"
        raise InputError(f"{counts}: {_OTHER_CIRCUIT}")
    for mask, fault in ((dead, "dead, and never fired"), (stuck, "stuck, and fired in half the shots or more")):
        if mask.any():
            warnings.warn(f"{listed(np.flatnonzero(mask))}: {fault}; the model lets decoders ignore them", stacklevel=2)
    return dead | stuck


def listed(detectors: np.ndarray) -> str:
    return (
        "detectors "
        + " ".join(f"D{i}" for i in detectors[:8])
        + f" and {len(detectors) - 8} more" * (len(detectors) > 8)
    )


def require_same_circuit(sets: DetectorSets, start: np.ndarray, observed: Observed) -> None:
    """Under any rates, most detections come in the pairs that the circuit's faults make."""
    sizes = np.repeat(np.arange(len(sets.by_size)), list(map(len, sets.by_size)))
    usable = np.isfinite(observed.cumulants)
    seen, expected = (np.bincount(sizes[usable], x[usable], 2) for x in (observed.cumulants, sets.covers @ start))
    if (
        seen[0] * observed.shots > 2 * _LEAST_DETECTIONS
        and seen[1] * expected[0] < _LEAST_PAIRED * expected[1] * seen[0]
    ):
        share = max(seen[1] * expected[0] / (expected[1] * seen[0]), 0)
        raise InputError(f"detections pair up {share:.0%} as often as the circuit's faults would: {_OTHER_CIRCUIT}")
