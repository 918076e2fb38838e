"""Stim circuits, error models and qubit positions from files, and the limits on their size."""

import re
from collections.abc import Callable
from typing import TypeVar

import stim

from qptorch.base import limits
from qptorch.base.errors import InputError, first_line
from qptorch.files.atomic import PathLike
from qptorch.files.tables import read_table
from qptorch.files.text import read_text

Program = TypeVar("Program", stim.Circuit, stim.DetectorErrorModel)
_MAX_NESTING = 50


def read_circuit(path: PathLike) -> stim.Circuit:
    return _read(path, stim.Circuit, "a Stim circuit")


def read_error_model(path: PathLike) -> stim.DetectorErrorModel:
    return _read(path, stim.DetectorErrorModel, "a detector error model")


def _read(path: PathLike, parse: Callable[[str], Program], kind: str) -> Program:
    text = read_text(path).lstrip()
    depth = 0
    for brace in re.findall("[{}]", re.sub("#.*", "", text)):
        depth += 1 if brace == "{" else -1
        limits.require_within(f"the depth of REPEAT blocks in {path}", depth, _MAX_NESTING, "flatten them")
    title, _, rest = text.partition("\n")
    try:
        return parse((rest if _is_title(title) else text) + "\n")
    except (ValueError, IndexError) as error:
        raise InputError(f"{path} is not {kind}: {first_line(error)}") from None


def _is_title(line: str) -> bool:
    """Words that no instruction, even a mistyped one, would have as targets."""
    words = line.partition("#")[0].split()
    return len(words) > 1 and "(" not in words[0] and any(re.fullmatch(r"[^\W\d_]{2,}[.,:]?", w) for w in words[1:])


def read_positions(path: PathLike) -> dict[int, tuple[float, float]]:
    """A CSV table with columns qubit, x and y."""
    columns = {"qubit": ["q", "index", "qubit index", "qubit id", "id"], "x": ["x_mm"], "y": ["y_mm"]}
    positions: dict[int, tuple[float, float]] = {}
    for qubit, x, y in read_table(path, columns, list(columns)).tolist():
        if qubit < 0 or qubit % 1:
            raise InputError(f"{path}: {qubit:g} is not a qubit index")
        if positions.setdefault(int(qubit), (x, y)) != (x, y):
            raise InputError(f"{path} gives qubit {int(qubit)} two positions")
    return positions


def unrolled_size(program: stim.Circuit | stim.DetectorErrorModel) -> int:
    """Words of text with every repeat unrolled, counted without unrolling."""
    repeats, size = [1], 0
    for line in str(program).splitlines():
        words = line.split()
        if line.endswith("{"):
            repeats.append(repeats[-1] * int(words[-2]))
            size += repeats[-1]
        elif words == ["}"]:
            repeats.pop()
        else:
            size += repeats[-1] * len(words)
    return size


def require_decodable_size(program: stim.Circuit | stim.DetectorErrorModel) -> None:
    cure = "lower its REPEAT count, or split the run"
    limits.require_within("the unrolled number of operations", unrolled_size(program), limits.OPERATIONS, cure)
    if isinstance(program, stim.Circuit):
        limits.require_within("the largest qubit index", program.num_qubits - 1, limits.QUBIT_INDEX, "renumber them")
    else:
        limits.require_within("the number of errors", program.num_errors, limits.MECHANISMS, cure)
    limits.require_within("the number of detectors", program.num_detectors, limits.DETECTORS, cure)
    limits.require_within("the number of observables", program.num_observables, limits.OBSERVABLES, "renumber them")
