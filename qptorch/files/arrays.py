"""`.npz` archives, with sizes checked before anything inflates, and no pickles."""

import contextlib
import io
import math
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.lib import format as npy

from qptorch.base import limits
from qptorch.base.errors import InputError, first_line
from qptorch.files.atomic import PathLike, atomic_output
from qptorch.files.text import open_input


def read_arrays(
    path: PathLike, names: set[str], row_of: Callable[[Collection[str]], int | None], kinds: str = "fiu"
) -> dict[str, np.ndarray]:
    """Those of the named arrays that the archive has. `kinds` are NumPy's letters for the types that are taken.

    `row_of` gets the names in the archive, and may give the only row that is wanted of arrays with three axes.
    """
    with open_input(path) as file:
        source = file if file.seekable() else io.BytesIO(file.read(limits.ARRAY_BYTES))
        try:
            with zipfile.ZipFile(source) as archive:
                members = {member.removesuffix(".npy").lower(): member for member in archive.namelist()}
                chosen = row_of(members.keys())
                wanted = {name: members[name] for name in names & members.keys()}
                return {name: _read_member(path, archive, member, chosen, kinds) for name, member in wanted.items()}
        except InputError:
            raise
        except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, NotImplementedError, RuntimeError) as error:
            raise InputError(f"{path} is not a readable .npz archive: {first_line(error)}") from None


def _read_member(path: PathLike, archive: zipfile.ZipFile, member: str, row: int | None, kinds: str) -> np.ndarray:
    with archive.open(member) as file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, by_column, dtype = read_header(file)
        if row is not None and len(shape) == 3 and row in range(shape[0]) and dtype.kind == "f" and not by_column:
            size = math.prod(shape[1:]) * dtype.itemsize
            limits.require_within(f"the byte size of a row in {path}", size, limits.ARRAY_BYTES, "check the file")
            file.seek(row * size, io.SEEK_CUR)
            # A view with the full shape, so that a file of many shots need not fit in memory.
            return np.broadcast_to(np.frombuffer(file.read(size), dtype).reshape(shape[1:]).copy(), shape)
    if dtype.kind not in kinds:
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
    path: PathLike, names: Sequence[str], row_shape: tuple[int, ...], others: Mapping[str, Any]
) -> Iterator[Callable[[Sequence[np.ndarray]], object]]:
    """Yields a function that appends rows to each of the named float32 arrays, which need not fit in memory."""
    rows = 0

    def append(blocks: Sequence[np.ndarray]) -> None:
        nonlocal rows
        rows += len(blocks[0])
        for spool, block in zip(spools, blocks, strict=True):
            spool.write(block.astype("<f4").tobytes())

    with atomic_output(path) as file, contextlib.ExitStack() as stack:
        spools = [stack.enter_context(tempfile.TemporaryFile()) for _ in names]
        yield append
        with zipfile.ZipFile(file, "w") as archive:
            for name, spool in zip(names, spools, strict=True):
                spool.seek(0)
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    header = {"descr": "<f4", "fortran_order": False, "shape": (rows, *row_shape)}
                    npy.write_array_header_1_0(member, header)
                    shutil.copyfileobj(spool, member)
            for other, values in others.items():
                with archive.open(f"{other}.npy", "w") as member:
                    npy.write_array(member, np.asarray(values), allow_pickle=False)
