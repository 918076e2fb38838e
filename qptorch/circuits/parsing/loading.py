"""Stim circuits, error models and qubit positions from files, and the limits on their size."""

import itertools
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

import stim

from qptorch.base import limits
from qptorch.base.errors import InputError, first_line
from qptorch.files.atomic import PathLike
from qptorch.files.tables import read_table
from qptorch.files.text import read_lines, read_text
from qptorch.files.titles import first_content, is_prose, note_title

Program = TypeVar("Program", stim.Circuit, stim.DetectorErrorModel)
_MAX_NESTING = 50


_TAG = re.compile(r"(?m)^(\s*\w+)\[[^\]\n]*\]")
_ERROR_MODEL_WORDS = ("error", "detector", "logical_observable", "shift_detectors", "repeat")


def read_circuit(path: PathLike) -> stim.Circuit:
    names = [alias for gate in stim.gate_data().values() for alias in gate.aliases]
    return _read(path, stim.Circuit, "a Stim circuit", names)


def read_error_model(path: PathLike) -> stim.DetectorErrorModel:
    return _read(path, stim.DetectorErrorModel, "a detector error model", _ERROR_MODEL_WORDS)


def without_tags(text: str) -> str:
    """Tags may hold any character, braces and # too."""
    return _TAG.sub(r"\1", text) if "[" in text else text


def _read(path: PathLike, parse: Callable[[str], Program], kind: str, keywords: Sequence[str]) -> Program:
    text, depth = read_text(path) + "\n", 0
    for brace in re.findall("[{}]", re.sub("#.*", "", without_tags(text))):
        depth += 1 if brace == "{" else -1
        limits.require_within(f"the depth of REPEAT blocks in {path}", depth, _MAX_NESTING, "flatten them")
    number, title, rest = first_content(text)
    if _fault_in(title, parse) and _is_title(title, keywords):
        note_title(path, number, title)
        text = rest
    try:
        program = parse(text)
    except (ValueError, IndexError) as error:
        faulty = (number for number, line in enumerate(text.split("\n"), 1) if _fault_in(line, parse))
        place = f"line {number}: " if (number := next(faulty, 0)) else ""
        raise InputError(f"{path} is not {kind}: {place}{first_line(error)}") from None
    if not len(program):
        raise InputError(f"{path} is empty, where {kind} was expected")
    return program


def _fault_in(line: str, parse: Callable[[str], object]) -> bool:
    code = without_tags(line).partition("#")[0].strip().lstrip("}")
    try:
        parse(code + "\n}\n" * code.endswith("{") + "\n")
    except (ValueError, IndexError):
        return True
    return False


def _is_title(line: str, keywords: Sequence[str]) -> bool:
    """Words, with nothing that an instruction has: no arguments or tag, and no target straight after its name."""
    name, *others = without_tags(line).partition("#")[0].split()
    if not others or "(" in name or "[" in name or "rec[" in line or re.search(r"\s[DL]\d+(\s+[DL^]\d*)*$", line):
        return False
    if re.fullmatch(r"\(.*|[!DLXYZ]*\d+(\*.*)?", others[0]):  # as in "Distance 5 memory", or in "HH 0 the ancilla"
        return name.istitle() and len(name) > 5 and is_prose(line, keywords) and is_prose(" ".join(others[1:]))
    # "Error model of the chip" is a title, but "error rate 0.1 D0" and "TICK next round" may be data.
    is_sentence = name.istitle() and len(name) > 1 and name.upper() != "TICK" and not re.search(r"\d", line)
    return is_prose(line, () if is_sentence else keywords) and any(re.search(r"[^\W\d_]{2}", word) for word in others)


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


def positions_are_in_mm(path: PathLike) -> bool:
    """Whether the header of a table of positions gives that unit."""
    head = " ".join(itertools.islice(read_lines(path), 20)) if Path(path).is_file() else ""
    return bool(re.search(r"(?i)\b[xy][\W_]{0,3}mm\b|\bmm\W+mm\b", head))


def unrolled_size(circuit: stim.Circuit) -> int:
    """Words of text with every repeat unrolled, counted without unrolling."""
    repeats, size = [1], 0
    for line in without_tags(str(circuit)).split("\n"):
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
    """For unrolling. An error model's operations are counted as it is read."""
    cure = "only a run whose REPEAT blocks settle into a period can be longer, and only in windows"
    if isinstance(program, stim.Circuit):
        limits.require_within("the unrolled number of operations", unrolled_size(program), limits.OPERATIONS, cure)
        limits.require_within("the largest qubit index", program.num_qubits - 1, limits.QUBIT_INDEX, "renumber them")
    else:
        limits.require_within("the number of errors", program.num_errors, limits.MECHANISMS, cure)
    limits.require_within("the number of detectors", program.num_detectors, limits.DETECTORS, cure)
    limits.require_within("the number of observables", program.num_observables, limits.OBSERVABLES, "renumber them")
