"""Repetition codes whose failure rates are known exactly."""

import numpy as np
import stim


def votes(*codes: np.ndarray) -> stim.DetectorErrorModel:
    """Codes side by side, each with the error probabilities of its bits. Any one's failure flips the observable."""
    lines, first = [], 0
    for probabilities in codes:
        for bit, chance in enumerate(probabilities):
            checks = [f"D{first + check}" for check in (bit - 1, bit) if 0 <= check < len(probabilities) - 1]
            lines.append(f"error({chance:.17g}) {' '.join(checks)}" + " L0" * (bit == 0))
        first += len(probabilities) - 1
    return stim.DetectorErrorModel("\n".join(lines))


def exact_rate(*codes: np.ndarray) -> float:
    """Of a decoder that takes the likelier of each code's two errors."""
    rate = 0.0
    for code in codes:
        flipped = np.arange(1 << len(code))[:, None] >> np.arange(len(code)) & 1
        probabilities = np.where(flipped, code, 1 - code).prod(1)
        own = float(np.minimum(probabilities, probabilities[::-1]).sum()) / 2
        rate += own - 2 * rate * own
    return rate
