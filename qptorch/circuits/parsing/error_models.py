"""Stim detector error models as arrays. They are read from their text, as a Python object for each line is slow."""

import re
from collections.abc import Iterator

import numpy as np
import scipy.sparse
import stim

from qptorch.base import limits
from qptorch.base.errors import InputError, first_line

_PROBABILITY = re.compile(rb"error\(([^)]*)")


def circuit_error_model(circuit: stim.Circuit) -> stim.DetectorErrorModel:
    """The circuit's own noise, and an error of probability 1/2 for each random result that detectors read.

    Stim also checks here that every observable is deterministic.
    """
    try:
        return circuit.detector_error_model(approximate_disjoint_errors=True, allow_gauge_detectors=True)
    except (ValueError, IndexError) as error:
        raise InputError(f"Stim cannot analyse the circuit: {first_line(error)}") from None


def gauges(circuit: stim.Circuit) -> scipy.sparse.csc_array:
    """[detectors + observables, gauges]: the sets of detectors that flip together at random, even without noise."""
    shape = circuit.num_detectors, circuit.num_observables
    return listed_errors(circuit_error_model(circuit.without_noise()), shape)[0]


def listed_errors(model: stim.DetectorErrorModel, shape: tuple[int, int]) -> tuple[scipy.sparse.csc_array, np.ndarray]:
    """What each error of the flattened model flips, [detectors + observables, errors], and its probability.

    `shape` is the numbers of detectors and observables. The parts of a decomposed error act together.
    """
    text = str(model.without_tags()).encode().replace(b"    ", b"") + b"\n"
    characters = np.frombuffer(text, np.uint8)
    ends = np.flatnonzero(characters == ord("\n"))
    starts = np.append(0, ends[:-1] + 1)
    is_error = characters[starts] == ord("e")
    marks = np.flatnonzero(np.isin(characters[starts], list(b"sr}")))
    words = [text[start:end].split() for start, end in zip(starts[marks].tolist(), ends[marks].tolist(), strict=True)]
    limits.require_within("the unrolled number of operations", _passes(words), limits.OPERATIONS, "split the run")
    before = np.cumsum(is_error)
    lines, shifts, *_ = _unrolled(zip([*before[marks].tolist(), before[-1]], [*words, [b"}"]], strict=True), 0)

    written = _written_targets(characters, ends, is_error, shape)
    targets = int(np.diff(written.indptr)[lines].sum())
    limits.require_within("the unrolled number of operations", targets, limits.OPERATIONS, "split the run")
    effects = written[:, lines] if marks.size else written
    if shifts.any():
        effects.indices += (np.repeat(shifts, np.diff(effects.indptr)) * (effects.indices < shape[0])).astype(np.int32)
    probabilities = _PROBABILITY.findall(text)
    values = {each: float(each) for each in set(probabilities)}
    return effects, np.fromiter(map(values.__getitem__, probabilities), float, len(probabilities))[lines]


def _passes(marks: list[list[bytes]]) -> int:
    """Through all blocks, even those that hold no error."""
    repeats, total = [1], 0
    for words in marks:
        if words[0] == b"repeat":
            repeats.append(repeats[-1] * int(words[1]))
        elif words[0] == b"}":
            total += repeats.pop()
    return total


def _unrolled(marks: Iterator[tuple[int, list[bytes]]], done: int) -> tuple[np.ndarray, np.ndarray, int, int]:
    """Up to a block's end: each error's line and its shift of the detectors, the whole shift, and the lines read.

    A mark is a line that shifts, or starts or ends a block, with the number of error lines before it.
    """
    lines, shifts, shift = [], [], 0
    for before, words in marks:
        lines.append(np.arange(done, done := before))
        shifts.append(np.full(len(lines[-1]), shift))
        if words[0] == b"}":
            break
        if words[0] != b"repeat":
            shift += int(words[-1])
            continue
        inner_lines, inner_shifts, step, done = _unrolled(marks, done)
        count = int(words[1])
        if len(inner_lines):
            lines.append(np.tile(inner_lines, count))
            shifts.append((shift + step * np.arange(count)[:, None] + inner_shifts).ravel())
        shift += step * count
    return np.concatenate(lines), np.concatenate(shifts), shift, done


def _written_targets(
    characters: np.ndarray, line_ends: np.ndarray, is_error: np.ndarray, shape: tuple[int, int]
) -> scipy.sparse.csc_array:
    """[detectors + observables, error lines], before any shift."""
    places = np.flatnonzero((characters == ord("D")) | (characters == ord("L")))
    counts = np.diff(np.searchsorted(places, line_ends), prepend=0)
    places = places[np.repeat(is_error, counts)]
    rows, is_open, ahead = np.zeros(len(places), np.int32), np.ones(len(places), bool), places.copy()
    while is_open.any():
        ahead += is_open
        digits = characters[ahead] - np.uint8(ord("0"))
        is_open = digits < 10
        rows = np.where(is_open, 10 * rows + digits, rows)
    rows += np.int32(shape[0]) * (characters[places] == ord("L"))
    starts = np.append(0, counts[is_error].cumsum()).astype(np.int32)
    written = scipy.sparse.csc_array((np.ones(len(rows), np.int8), rows, starts), (sum(shape), len(starts) - 1))
    written.sum_duplicates()
    written.data &= 1
    written.eliminate_zeros()
    return written


def detector_times(model: stim.DetectorErrorModel) -> np.ndarray:
    """int [detectors]: each one's rank in time, or zeros if some have no coordinates.

    Time is the coordinate that rises most steadily with the detectors' numbers, and the last of those that tie.
    """
    places = list(model.get_detector_coordinates().values())
    axes = min(map(len, places), default=0)
    if not axes:
        return np.zeros(len(places), int)
    ranks = [np.unique(np.round([each[axis] for each in places], 6), return_inverse=True)[1] for axis in range(axes)]
    order = np.arange(len(places)) - (len(places) - 1) / 2
    steadiness = [(rank @ order / rank.std() / len(rank) ** 2).round(9) if rank.any() else 0 for rank in ranks]
    axis = max(range(axes), key=lambda axis: (steadiness[axis], axis))
    return ranks[axis] * (steadiness[axis] > 0)


def merge_probabilities(numbers: np.ndarray, probabilities: np.ndarray, count: int) -> np.ndarray:
    """The probability that an odd number of each effect's lines fire, the same for any order of the lines."""
    order = np.argsort(probabilities)
    numbers, probabilities = numbers[order], probabilities[order]
    with np.errstate(divide="ignore"):
        log_bias = np.bincount(numbers, np.log1p(-2 * np.minimum(probabilities, 1 - probabilities)), count)
    unlikely = -np.expm1(log_bias) / 2
    return np.where(np.bincount(numbers, probabilities > 0.5, count) % 2, 1 - unlikely, unlikely)
