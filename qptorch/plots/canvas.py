"""One way to make and save a figure."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from qptorch.base.errors import InputError, unknown_choice
from qptorch.files.atomic import atomic_output, require_writable
from qptorch.files.names import readable_name

_FORMATS = ("png", "pdf", "svg")
_MAX_PANELS = 100


def check_picture_path(path: Path) -> str:
    kind = path.suffix.lower().lstrip(".") or "png"
    if kind not in _FORMATS:
        raise unknown_choice("picture format", kind, _FORMATS)
    require_writable(path)
    return kind


def literal(text: object) -> str:
    """Users' text, which Matplotlib would otherwise read as mathematics, or drop from a legend."""
    escaped = readable_name(str(text)).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


@contextlib.contextmanager
def canvas(
    path: Path, rows: int, columns: int, panel: tuple[float, float], shared: str = ""
) -> Iterator[tuple[Figure, np.ndarray]]:
    """Yields a figure and its axes [rows, columns], and saves it at the end. A column shares the `shared` axes."""
    kind = check_picture_path(path)
    if rows * columns > _MAX_PANELS:
        raise InputError(f"the picture would have {rows * columns} panels; plot fewer codes, strikes or lengths")
    with matplotlib.rc_context({"font.size": 9, "text.usetex": False}):
        figure = Figure((panel[0] * columns + 1, panel[1] * rows + 0.4), dpi=120, layout="constrained")
        yield (
            figure,
            figure.subplots(
                rows, columns, squeeze=False, sharex="x" in shared and "col", sharey="y" in shared and "col"
            ),
        )
        with atomic_output(path) as file:
            figure.savefig(file, format=kind)
