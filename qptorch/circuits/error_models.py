"""Stim detector error models as numbered effects with probabilities."""

import numpy as np
import stim

from qptorch.base.errors import InputError, first_line
from qptorch.circuits.propagation import EffectTable


def circuit_error_model(circuit: stim.Circuit) -> stim.DetectorErrorModel:
    """The circuit's own noise. Stim also checks here that every detector is deterministic."""
    try:
        return circuit.detector_error_model(approximate_disjoint_errors=True)
    except (ValueError, IndexError) as error:
        raise InputError(f"Stim cannot analyse the circuit: {first_line(error)}") from None


def listed_errors(model: stim.DetectorErrorModel, detectors: int, table: EffectTable) -> tuple[np.ndarray, np.ndarray]:
    """Each error line's effect number and probability. The parts of a decomposed error act together."""
    numbers, probabilities = [], []
    for instruction in model.flattened() if model.num_errors else ():
        if instruction.type != "error":
            continue
        flipped: set[int] = set()
        for target in instruction.targets_copy():
            if not target.is_separator():
                flipped ^= {target.val if target.is_relative_detector_id() else detectors + target.val}
        numbers.append(table[frozenset(flipped)])
        probabilities.append(instruction.args_copy()[0])
    return np.array(numbers, int), np.array(probabilities, float)


def merge_probabilities(numbers: np.ndarray, probabilities: np.ndarray, count: int) -> np.ndarray:
    """The chance that an odd number of each effect's lines fire, the same for any order of the lines."""
    order = np.lexsort((probabilities, numbers))
    numbers, probabilities = numbers[order], probabilities[order]
    with np.errstate(divide="ignore"):
        log_bias = np.bincount(numbers, np.log1p(-2 * np.minimum(probabilities, 1 - probabilities)), count)
    unlikely = -np.expm1(log_bias) / 2
    return np.where(np.bincount(numbers, probabilities > 0.5, count) % 2, 1 - unlikely, unlikely)
