"""Arrays with a row for each shot, read from a file a few rows at a time."""

import contextlib
import io
import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse
from numpy.lib import format as npy

from qptorch.base import limits
from qptorch.base.errors import InputError, first_line
from qptorch.files.atomic import PathLike
from qptorch.files.text import open_input


class RowReader:
    """Of a `.npy` file or pipe, or of a sparse matrix as `scipy.sparse.save_npz` writes it."""

    def __init__(self, path: PathLike, file: IO[bytes]) -> None:
        self.path, self._file, self._done, self._whole = path, file, 0, None
        try:
            self._open(file.read(npy.MAGIC_LEN))
        except InputError:
            raise
        except (ValueError, EOFError, KeyError, zipfile.BadZipFile) as error:
            raise InputError(f"{path} is not a readable .npy array, or a sparse .npz: {first_line(error)}") from None
        if not self.shape:
            raise InputError(f"{path} holds one number, and not a row for each shot")
        self.shots = self.shape[0]

    def _open(self, magic: bytes) -> None:
        if magic.startswith(b"PK"):
            content = io.BytesIO(magic + self._file.read(limits.ARRAY_BYTES))
            self._require_small(sum(member.file_size for member in zipfile.ZipFile(content).infolist()))
            content.seek(0)
            self._whole = scipy.sparse.csr_array(scipy.sparse.load_npz(content))
            self._whole.check_format()
            self.shape = self._whole.shape
            return
        is_first = npy.read_magic(io.BytesIO(magic)) == (1, 0)
        self.shape, by_column, self._type = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(
            self._file
        )
        if self._type.kind not in "biuf":
            raise InputError(f"{self.path} holds values of type {self._type}, and not real numbers")
        if by_column and Path(self.path).is_file() and math.prod(self.shape):
            self._whole = np.load(self.path, mmap_mode="r")
        elif by_column:
            self._whole = self._read(self.shape[::-1]).T

    def _require_small(self, size: int) -> None:
        limits.require_within(
            f"the byte size of what is read of {self.path} at once", size, limits.ARRAY_BYTES, "check the file"
        )

    def _read(self, shape: tuple[int, ...]) -> np.ndarray:
        self._require_small(size := math.prod(shape) * self._type.itemsize)
        if len(content := bytearray(self._file.read(size))) < size:
            raise InputError(f"{self.path} ends before the {self.shape[0]} rows that its header names")
        return np.frombuffer(content, self._type).reshape(shape)

    @property
    def row_bytes(self) -> int:
        return 8 * math.prod(self.shape[1:])

    def take(self, rows: int) -> Any:
        first, self._done = self._done, self._done + rows
        if self._done > self.shots:
            raise InputError(f"there are more shots than the {self.shots} of {self.path}")
        return self._read((rows, *self.shape[1:])) if self._whole is None else self._whole[first : self._done]

    def require_spent(self) -> None:
        if self._done < self.shots:
            raise InputError(f"there are {self._done} shots, but {self.path} has {self.shots}")


@contextlib.contextmanager
def read_rows(path: PathLike) -> Iterator[RowReader]:
    with open_input(path) as file:
        yield RowReader(path, file)
