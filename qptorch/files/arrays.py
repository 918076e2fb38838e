"""`.npz` archives, with sizes checked before anything inflates, and no pickles."""

import contextlib
import io
import math
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.lib import format as npy

from qptorch.base import limits
from qptorch.base.errors import InputError, first_line
from qptorch.files.atomic import PathLike, atomic_output
from qptorch.files.text import open_input


def read_arrays(path: PathLike, names: set[str]) -> dict[str, np.ndarray]:
    """Those of the named numeric arrays that the archive has."""
    with open_input(path) as file:
        source = file if file.seekable() else io.BytesIO(file.read(limits.ARRAY_BYTES))
        try:
            with zipfile.ZipFile(source) as archive:
                members = {member.removesuffix(".npy").lower(): member for member in archive.namelist()}
                return {name: _read_member(path, archive, members[name]) for name in names & members.keys()}
        except InputError:
            raise
        except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, NotImplementedError, RuntimeError) as error:
            raise InputError(f"{path} is not a readable .npz archive: {first_line(error)}") from None


def _read_member(path: PathLike, archive: zipfile.ZipFile, member: str) -> np.ndarray:
    with archive.open(member) as file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
    if dtype.kind not in "fiu":
        raise InputError(f"{path}: {member} holds {dtype}, not real numbers; pickled objects are never loaded")
    size = math.prod(shape) * max(dtype.itemsize, 8)
    limits.require_within(f"the byte size of {member} in {path}", size, limits.ARRAY_BYTES, "use a coarser field")
    with archive.open(member) as file:
        return npy.read_array(file, allow_pickle=False)


def write_arrays(path: PathLike, arrays: Mapping[str, Any]) -> None:
    with atomic_output(path) as file:
        np.savez_compressed(file, **arrays)


@contextlib.contextmanager
def growing_archive(
    path: PathLike, name: str, row_shape: tuple[int, ...], others: Mapping[str, Any]
) -> Iterator[Callable[[np.ndarray], object]]:
    """Yields a function that appends rows to the float32 array `name`, which need not fit in memory."""
    rows = 0

    def append(block: np.ndarray) -> None:
        nonlocal rows
        rows += len(block)
        spool.write(block.astype("<f4").tobytes())

    with atomic_output(path) as file, tempfile.TemporaryFile() as spool:
        yield append
        spool.seek(0)
        with zipfile.ZipFile(file, "w") as archive:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array_header_1_0(
                    member, {"descr": "<f4", "fortran_order": False, "shape": (rows, *row_shape)}
                )
                shutil.copyfileobj(spool, member)
            for other, values in others.items():
                with archive.open(f"{other}.npy", "w") as member:
                    npy.write_array(member, np.asarray(values), allow_pickle=False)
