"""Tables of numbers in CSV, as people and spreadsheets save them."""

import csv
import io
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from qptorch.base.errors import InputError
from qptorch.files.atomic import PathLike
from qptorch.files.text import read_lines
from qptorch.files.titles import note_title

_DELIMITERS = ",;\t|"
_LINES_BEFORE_HEADER = 20
_NO_UNIT = {"", "au", "arb", "arbunits", "unit", "units", "index", "id", "none", "na", "int", "number", "no"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
# A comment, unless it is a spreadsheet's error in the first cell; or the fence of a Markdown block.
_REMARK = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?][,;\t| ])|```)")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def _name(cell: str) -> str:
    return re.sub(r"[\W_]", "", cell).lower()


def _split(line: str, delimiter: str) -> list[str]:
    cells = line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip().replace("\u2212", "-") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def read_table(path: PathLike, columns: Mapping[str, Sequence[str]], headerless: Sequence[str]) -> np.ndarray:
    """Reads float64 [rows, columns].

    `columns` maps each wanted column to its other accepted names. `headerless` is the order of a file with no header.
    """
    lines = ((number, line) for number, line in enumerate(read_lines(path), 1) if line.strip(_DELIMITERS + ' "'))
    lines = ((number, line) for number, line in lines if not _REMARK.match(line))
    head = list(itertools.islice(lines, _LINES_BEFORE_HEADER))
    try:
        first, delimiter, header = _find_header(path, [line for _, line in head], columns, headerless)
        has_header = first > 0 and _canonical(_split(head[first - 1][1], delimiter), columns) == header
        for number, line in head[: first - has_header]:
            if _NUMBER.match(line.strip(' "')) and not re.search(r"[^\W\d_]{3}", line):
                raise InputError(f"{path}, line {number}: {line.strip()[:40]!r} is neither a title nor a whole row")
            note_title(path, number, line)
        if has_header and head[first:]:
            first += _is_row_of_units(path, *head[first], _split(head[first - 1][1], delimiter), delimiter, columns)
        rows = _rows(path, itertools.chain(head[first:], lines), delimiter, header, list(columns), columns)
        return np.fromiter(rows, dtype=np.float64).reshape(-1, len(columns))
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV table: {error}") from None


def _is_row_of_units(
    path: PathLike, number: int, line: str, header: list[str], delimiter: str, columns: Mapping[str, Sequence[str]]
) -> bool:
    """Such a row may stand under the header, if it gives the units that are expected."""
    cells = _split(line, delimiter)
    if delimiter == " ":  # blanks do not show, so the units belong to the last columns
        cells = [""] * (len(header) - len(cells)) + cells
    if len(cells) > len(header) or re.search(r"\d", line) or _canonical(cells, columns) == _canonical(header, columns):
        return False
    for title, column, cell in zip(header, _canonical(header, columns), cells, strict=False):
        unit = _name(cell)
        is_expected = unit in _NO_UNIT or _canonical([title + cell], columns) == [column]
        if column in columns and not (is_expected or re.search(rf"(?i)[\W_]{unit}\W*$", title)):
            raise InputError(
                f"{path}, line {number}: {title} is given as {cell!r}, which is no number and not its unit"
            )
    return True


def _canonical(cells: Iterable[str], columns: Mapping[str, Sequence[str]]) -> list[str]:
    wanted = {_name(alias): column for column, aliases in columns.items() for alias in (column, *aliases)}
    return [wanted.get(_name(cell), _name(cell)) for cell in cells]


def _find_header(
    path: PathLike, head: list[str], columns: Mapping[str, Sequence[str]], headerless: Sequence[str]
) -> tuple[int, str, list[str]]:
    """The index of the first line of data, the delimiter, and the name of each column."""
    missing = list(columns)
    for index, line in enumerate(head):
        for delimiter in reversed(" " + _DELIMITERS):
            cells = _split(line, delimiter)
            header = _canonical(cells, columns)
            absent = [column for column in columns if column not in header]
            missing = min(missing, absent, key=len)
            if not absent:
                if repeated := [column for column in columns if header.count(column) > 1]:
                    raise InputError(f"{path} has two columns for {repeated[0]!r}; remove one")
                return index + 1, delimiter, header
            if len(cells) == len(headerless) and sum(bool(_NUMBER.fullmatch(c)) for c in cells) >= len(columns):
                above = _split(head[index - 1], delimiter) if index else []
                if len(above) < len(cells):  # a full row of other names is a header that we do not know
                    return index, delimiter, _canonical(headerless, columns)
    if not head:
        raise InputError(f"{path} is empty")
    raise InputError(f"{path} has no column named {missing[0]!r}; the header needs: {', '.join(columns)}")


def _rows(
    path: PathLike,
    lines: Iterable[tuple[int, str]],
    delimiter: str,
    header: list[str],
    wanted: list[str],
    columns: Mapping[str, Sequence[str]],
) -> Iterator[float]:
    places = [header.index(column) for column in wanted]
    marks: dict[str, str] = {}
    for number, line in lines:
        cells = _split(line, delimiter)
        if not max(places) < len(cells) <= len(header):
            hint = "; with decimal commas, separate the cells by semicolons" * (len(cells) > len(header))
            raise InputError(f"{path}, line {number}: {len(cells)} cells where {len(header)} were expected{hint}")
        if not _NUMBER.fullmatch(cells[places[0]]) and _canonical(cells, columns) == header:
            continue
        for column, place in zip(wanted, places, strict=True):
            cell = cells[place]
            if not _NUMBER.fullmatch(cell) or not math.isfinite(value := float(cell.replace(",", "."))):
                raise InputError(f"{path}, line {number}: {column} is {cell!r}, which is not a finite number")
            marks.update((mark, cell) for mark in ".," if mark in cell)
            if len(marks) > 1 or (delimiter == "," and "," in cell and _THOUSANDS.fullmatch(cell)):
                example = " and ".join(map(repr, marks.values()))
                raise InputError(f"{path}, line {number}: a mark in {example} may be decimal or group thousands")
            yield value


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """CSV in which a spreadsheet takes no text for a formula."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell for cell in row]
        for row in rows
    )
    return text.getvalue()
