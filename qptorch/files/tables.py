"""Tables of numbers in CSV, as people and spreadsheets save them."""

import array
import csv
import io
import itertools
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qptorch.base.errors import InputError
from qptorch.files.atomic import PathLike
from qptorch.files.text import read_lines
from qptorch.files.titles import note_title

Columns = Mapping[str, Sequence[str]]
_DELIMITERS = ",;\t|"
_LINES_BEFORE_HEADER = 20
_NO_UNIT = {"", "au", "arb", "arbunits", "unit", "units", "index", "id", "none", "na", "int", "number", "no"}
_GAPS = {"", "na", "nan", "none", "null"}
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


class Section(NamedTuple):
    """The rows under one header. A program that appends to a file writes its header again."""

    titles: dict[str, str]  # of the wanted columns that it has, as they are written
    lines: np.ndarray  # each row's line number
    values: np.ndarray  # float64 [rows, titles]


def read_table(path: PathLike, columns: Columns, headerless: Sequence[str]) -> np.ndarray:
    """Reads float64 [rows, columns].

    `columns` maps each wanted column to its other accepted names. `headerless` is the order of a file with no header.
    """
    return np.concatenate([section.values for section in read_sections(path, columns, headerless)])


def read_sections(
    path: PathLike, columns: Columns, headerless: Sequence[str], optional: Collection[str] = (), has_gaps: bool = False
) -> list[Section]:
    """As `read_table`, with each header's rows apart. The `optional` columns may be absent.

    If it `has_gaps`, their cells may also be blank or say so, and are then NaN.
    """
    lines = ((number, line) for number, line in enumerate(read_lines(path), 1) if line.strip(_DELIMITERS + ' "'))
    lines = ((number, line) for number, line in lines if not _REMARK.match(line))
    head, reader = list(itertools.islice(lines, _LINES_BEFORE_HEADER)), _Reader(path, columns, optional, has_gaps)
    try:
        first, header = reader.find_header([line for _, line in head], headerless)
        for number, line in head[: first - header.is_written]:
            if _NUMBER.match(line.strip(' "')) and not re.search(r"[^\W\d_]{3}", line):
                raise InputError(f"{path}, line {number}: {line.strip()[:40]!r} is neither a title nor a whole row")
            note_title(path, number, line)
        return list(reader.sections(itertools.chain(head[first:], lines), header))
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV table: {error}") from None


class _Header(NamedTuple):
    titles: list[str]
    delimiter: str
    is_written: bool = True


class _Reader:
    def __init__(self, path: PathLike, columns: Columns, optional: Collection[str], has_gaps: bool) -> None:
        self.path, self.columns, self.has_gaps = path, columns, has_gaps
        self.required = [column for column in columns if column not in optional]
        self.by_name = {_name(alias): column for column, aliases in columns.items() for alias in (column, *aliases)}
        self.marks: dict[str, str] = {}  # the decimal marks met so far, each with a cell that has it

    def canonical(self, cells: Iterable[str]) -> list[str]:
        return [self.by_name.get(name, name) for name in map(_name, cells)]

    def absent(self, cells: Iterable[str]) -> list[str]:
        names = self.canonical(cells)
        return [column for column in self.required if column not in names]

    def as_header(self, line: str) -> _Header | None:
        for delimiter in reversed(" " + _DELIMITERS):
            if not self.absent(titles := _split(line, delimiter)):
                names = self.canonical(titles)
                if repeated := [column for column in self.columns if names.count(column) > 1]:
                    raise InputError(f"{self.path} has two columns for {repeated[0]!r}; remove one")
                return _Header(titles, delimiter)
        return None

    def find_header(self, head: list[str], headerless: Sequence[str]) -> tuple[int, _Header]:
        """With the index of the first line under it."""
        missing = self.required
        for index, line in enumerate(head):
            if header := self.as_header(line):
                return index + 1, header
            splits = {delimiter: _split(line, delimiter) for delimiter in reversed(" " + _DELIMITERS)}
            missing = min(missing, *map(self.absent, splits.values()), key=len)
            for delimiter, cells in splits.items():
                if len(cells) == len(headerless) and _count_numbers(cells) >= len(self.required):
                    above = [_split(head[index - 1], each) for each in delimiter + _DELIMITERS] if index else [[]]
                    if max(map(len, above)) < len(cells):  # a full row of other names is a header that we do not know
                        return index, _Header(list(headerless), delimiter, is_written=False)
        if not head:
            raise InputError(f"{self.path} is empty")
        needed = ", ".join(self.required)
        raise InputError(f"{self.path} has no column named {missing[0]!r}; the header needs: {needed}")

    def sections(self, lines: Iterator[tuple[int, str]], first: _Header) -> Iterator[Section]:
        header: _Header | None = first
        while header:
            section, header = self.section(lines, header)
            yield section

    def section(self, lines: Iterator[tuple[int, str]], header: _Header) -> tuple[Section, _Header | None]:
        """Reads up to the next header, which it returns too."""
        titles, delimiter, following = header.titles, header.delimiter, None
        names, numbers, values = self.canonical(titles), array.array("q"), array.array("d")
        places = {column: names.index(column) for column in self.columns if column in names}
        for index, (number, line) in enumerate(lines):
            if not numbers and header.is_written:
                if not index and (with_units := self.titles_with_units(number, line, header)):
                    titles = with_units
                    continue
                delimiter = _delimiter_of_rows(line, header, max(places.values()) + 1)
            try:
                values.extend(self.row(number, _split(line, delimiter), delimiter, places, len(titles)))
                numbers.append(number)
            except InputError:
                if not (following := self.as_header(line)):
                    raise
                break
        own = {column: titles[place] for column, place in places.items()}
        return Section(own, np.asarray(numbers), np.asarray(values).reshape(-1, len(places))), following

    def titles_with_units(self, number: int, line: str, header: _Header) -> list[str] | None:
        """If the line is a row of units. It may stand under the header, and must give units that are accepted."""
        titles, cells = list(header.titles), _split(line, header.delimiter)
        if header.delimiter == " ":  # blanks do not show, so the units belong to the last columns
            cells = [""] * (len(titles) - len(cells)) + cells
        if len(cells) > len(titles) or re.search(r"\d", line) or self.as_header(line):
            return None
        for place, (title, column, cell) in enumerate(zip(header.titles, self.canonical(titles), cells, strict=False)):
            unit = _name(cell)
            if column not in self.columns or unit in _NO_UNIT or re.search(rf"(?i)[\W_]{unit}\W*$", title):
                continue
            if self.canonical([title + cell]) != [column]:
                cause = f"{title} is given as {cell!r}, which is no number and not its unit"
                raise InputError(f"{self.path}, line {number}: {cause}")
            titles[place] = f"{title} {cell}"
        return titles

    def row(self, number: int, cells: list[str], delimiter: str, places: dict[str, int], width: int) -> list[float]:
        path, marks, values = self.path, self.marks, []
        cells = cells + [""] * (width - len(cells)) * (self.has_gaps and delimiter != " ")
        if not max(places.values()) < len(cells) <= width:
            hint = "; with decimal commas, separate the cells by semicolons" * (len(cells) > width)
            raise InputError(f"{path}, line {number}: {len(cells)} cells where {width} were expected{hint}")
        for column, place in places.items():
            cell = cells[place]
            if self.has_gaps and column not in self.required and _name(cell) in _GAPS:
                values.append(math.nan)
                continue
            if not _NUMBER.fullmatch(cell) or not math.isfinite(value := float(cell.replace(",", "."))):
                raise InputError(f"{path}, line {number}: {column} is {cell!r}, which is not a finite number")
            marks.update((mark, cell) for mark in ".," if mark in cell)
            if len(marks) > 1 or (delimiter == "," and "," in cell and _THOUSANDS.fullmatch(cell)):
                example = " and ".join(map(repr, marks.values()))
                raise InputError(f"{path}, line {number}: a mark in {example} may be decimal or group thousands")
            values.append(value)
        return values


def _count_numbers(cells: Iterable[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)


def _delimiter_of_rows(line: str, header: _Header, least: int) -> str:
    """The header's, unless only another gives enough cells: G4CMP's tutorial writes commas over spaces."""
    fitting = (each for each in _DELIMITERS + " " if least <= len(_split(line, each)) <= len(header.titles))
    return header.delimiter if len(_split(line, header.delimiter)) > 1 else next(fitting, header.delimiter)


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """CSV in which a spreadsheet takes no text for a formula."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell for cell in row]
        for row in rows
    )
    return text.getvalue()
