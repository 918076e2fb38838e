"""Check matrices, from `.npz`, Matrix Market and alist files."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from qptorch.base.errors import InputError, first_line
from qptorch.files.arrays import read_arrays
from qptorch.files.text import read_text
from qptorch.files.titles import first_content, is_prose, note_title

MATRIX_SUFFIXES = (".npz", ".mtx", ".alist")
_SPARSE_PARTS = {"data", "indices", "indptr", "shape", "row", "col", "coords"}
_NAMES_OF_HX = re.compile(r"(?i)(h_?)x(?![a-z])|(?<![a-z])()x$")


def read_check_matrices(hx: Path, hz: Path | None = None) -> tuple[Any, Any]:
    """One file stands for both if it is an archive of `hx` and `hz`, or if the other's name has z for its x."""
    if hz is None and hx.suffix.lower() == ".npz":
        arrays = read_arrays(hx, {"hx", "hz", "h_x", "h_z"}, lambda names: None, "fiub")
        if len(pair := {name[-1]: values for name, values in arrays.items()}) == 2:
            return pair["x"], pair["z"]
    if hz is None:
        if not (found := list(_NAMES_OF_HX.finditer(hx.stem))):
            cure = "save both as hx and hz in one .npz, or name two files like code_hx.mtx and code_hz.mtx"
            raise InputError(f"{hx} is not known to have a partner with the Z checks; {cure}")
        place = found[-1].end() - 1
        hz = hx.with_stem(hx.stem[:place] + "zZ"[hx.stem[place].isupper()] + hx.stem[place + 1 :])
    return read_matrix(hx), read_matrix(hz)


def read_matrix(path: Path) -> Any:
    readers = {".npz": _from_archive, ".mtx": _from_matrix_market, ".alist": _from_alist}
    if (reader := readers.get(path.suffix.lower())) is None:
        raise InputError(f"{path} must be a file of one of these kinds: {', '.join(MATRIX_SUFFIXES)}")
    try:
        return reader(path)
    except InputError:
        raise
    except (ValueError, IndexError, KeyError, TypeError, OverflowError) as error:
        raise InputError(f"{path} is not a readable {path.suffix} matrix: {first_line(error)}") from None


def _from_archive(path: Path) -> Any:
    names: list[str] = []
    arrays = read_arrays(path, _SPARSE_PARTS, names.extend, "fiub")  # which checks their sizes
    if {"data", "shape"} <= arrays.keys():
        matrix = scipy.sparse.load_npz(path)
        getattr(matrix, "check_format", lambda: None)()
        return matrix
    if len(names) != 1:
        raise InputError(f"{path} must hold one matrix, or two named hx and hz; it has: {', '.join(names)}")
    return read_arrays(path, {*names}, lambda names: None, "fiub")[names[0]]


def _lines(path: Path) -> list[str]:
    number, title, rest = first_content(text := read_text(path))
    if not title:
        raise InputError(f"{path} is empty, where a matrix was expected")
    if not title.startswith("%") and is_prose(title):
        note_title(path, number, title)
        text = rest
    return [line.strip() for line in text.split("\n")]


def _from_matrix_market(path: Path) -> Any:
    banner, *lines = filter(None, _lines(path))
    banner = re.sub(r"^%+\s*matrixmarket", "%%MatrixMarket", banner.lower())
    return scipy.io.mmread(io.StringIO("\n".join([banner, *(x for x in lines if not x.startswith("%")), ""])))


def _from_alist(path: Path) -> Any:
    """MacKay's format lists the columns, then the rows. Programs that swap the two are told by the shape."""
    numbers = [int(word) for line in _lines(path) if not line.startswith("#") for word in line.split()]
    columns, rows = numbers[:2]
    weights, entries = numbers[4 : 4 + columns], [each for each in numbers[4 + columns + rows :] if each]
    if len(weights) != columns or len(entries) not in (sum(weights), 2 * sum(weights)):
        raise ValueError(f"its weights add up to {sum(weights)}, and its two lists have {len(entries)} entries")
    places = np.array(entries[: sum(weights)], int) - 1, np.repeat(np.arange(columns), weights)
    matrix = scipy.sparse.coo_array((np.ones(sum(weights)), places), (rows, columns))
    return matrix.T if rows > columns else matrix
