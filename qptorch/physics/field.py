"""A quasiparticle density over the chip and over time, and its file."""

import dataclasses
import hashlib
from typing import Any, Self

import numpy as np
import scipy.interpolate
import scipy.spatial

from qptorch.base.errors import InputError
from qptorch.files.arrays import read_arrays, write_arrays
from qptorch.files.atomic import PathLike
from qptorch.files.versions import FORMAT_VERSIONS, check_version

_SAME_PLACE_MM = 0.02  # covers positions that were rounded, or stored as float16
_AXES = ("t_us", "xy_mm", "x_mm", "y_mm")


@dataclasses.dataclass(frozen=True, eq=False)
class Field:
    """A density by site (`density[t, n]` with `xy_mm[n, 2]`) or by grid (`density[t, y, x]` with `x_mm`, `y_mm`).

    >>> field = Field([[1e-8], [3e-8]], t_us=[0, 2], xy_mm=[[0, 0]])
    >>> field.at([1.0], [[0, 0]])
    array([[2.e-08]])
    """

    density: Any
    _: dataclasses.KW_ONLY
    t_us: Any
    xy_mm: Any = None
    x_mm: Any = None
    y_mm: Any = None

    def __post_init__(self) -> None:
        for name, values in self._arrays().items():
            array = np.ascontiguousarray(values.detach().cpu() if hasattr(values, "detach") else values, np.float64)
            if not np.isfinite(array).all():
                raise InputError(f"the field's {name} holds NaN or infinity")
            object.__setattr__(self, name, array)
        if (self.density < 0).any() or (self.density > 1).any():
            worst = self.density.min() if (self.density < 0).any() else self.density.max()
            kind = "negative" if worst < 0 else "above 1"
            raise InputError(f"the field's density is {kind} ({worst:g}); it is a fraction of the Cooper pairs")
        self._check_axes()

    def _arrays(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("density", *_AXES) if getattr(self, name) is not None}

    def _check_axes(self) -> None:
        by_site = self.xy_mm is not None and (self.density.ndim == 2 or self.x_mm is None)
        if not by_site and (self.x_mm is None or self.y_mm is None):
            raise InputError("a field needs xy_mm (by site), or x_mm and y_mm (by grid)")
        if by_site and (self.xy_mm.ndim != 2 or self.xy_mm.shape[1] != 2):
            raise InputError(f"the field's xy_mm must have shape [n, 2], not {list(self.xy_mm.shape)}")
        axes = ["t_us", "xy_mm"] if by_site else ["t_us", "y_mm", "x_mm"]
        expected = tuple(len(getattr(self, axis)) for axis in axes)
        if self.density.shape != expected or not self.density.size:
            raise InputError(
                f"the field's density has shape {list(self.density.shape)}, but {', '.join(axes)} give {list(expected)}"
            )
        for axis in set(axes) - {"xy_mm"}:
            steps = np.diff(getattr(self, axis))
            if steps.ndim != 1 or not ((steps > 0).all() or (axis != "t_us" and (steps < 0).all())):
                raise InputError(f"the field's {axis} must be one row of values in order, with no repeats")

    @classmethod
    def load(cls, path: PathLike, *, shot: int | None = None) -> Self:
        """Reads an `.npz` field. `shot` picks one from a file of estimates."""
        arrays = read_arrays(path, {"density", "format_version", *_AXES})
        if "format_version" in arrays:
            version = arrays.pop("format_version")
            check_version("field", version.item() if version.size == 1 else version.tolist(), path)
        if missing := {"density", "t_us"} - arrays.keys():
            raise InputError(f"{path} has no array named {min(missing)!r}")
        if arrays["density"].ndim == 3 and "xy_mm" in arrays and "x_mm" not in arrays:
            shots = len(arrays["density"])
            if shot not in range(shots):
                raise InputError(f"{path} holds estimates for {shots} shots; pick one with Field.load(path, shot=N)")
            arrays["density"] = arrays["density"][shot]
        try:
            return cls(**arrays)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def save(self, path: PathLike) -> None:
        write_arrays(path, {**self._arrays(), "format_version": FORMAT_VERSIONS["field"]})

    def digest(self) -> str:
        """Names the content, whatever file it came from."""
        parts = [name.encode() + values.tobytes() for name, values in self._arrays().items()]
        return hashlib.sha256(b"".join(parts)).hexdigest()[:16]

    def at(self, t_us: Any, xy_mm: Any) -> np.ndarray:
        """float64 [times, places], interpolated linearly. Raises where the field does not reach."""
        t_us, xy_mm = np.asarray(t_us, np.float64), np.asarray(xy_mm, np.float64)
        slack = 1e-6 + 1e-3 * np.abs(self.t_us).max()  # the rounding of float16
        slack = min(slack, np.diff(self.t_us).min(initial=1) / 4)
        if t_us.min() < self.t_us[0] - slack or t_us.max() > self.t_us[-1] + slack:
            raise InputError(
                f"the field covers {self.t_us[0]:g} to {self.t_us[-1]:g} us, "
                f"but the run's cycles start from {t_us.min():g} to {t_us.max():g} us"
            )
        local = self._at_sites(xy_mm) if self.density.ndim == 2 else self._on_grid(xy_mm)
        return np.stack([np.interp(t_us, self.t_us, series) for series in local], axis=1)

    def _at_sites(self, xy_mm: np.ndarray) -> np.ndarray:
        distance, nearest = scipy.spatial.KDTree(self.xy_mm).query(xy_mm)
        local, between = self.density.T[nearest], distance > _SAME_PLACE_MM
        if between.any():
            try:
                local[between] = scipy.interpolate.LinearNDInterpolator(self.xy_mm, self.density.T)(xy_mm[between])
            except scipy.spatial.QhullError:
                local[between] = np.nan
        _require_cover(np.isfinite(local[:, 0]), xy_mm)
        return local.clip(min=0)

    def _on_grid(self, xy_mm: np.ndarray) -> np.ndarray:
        axes = (self.x_mm, self.y_mm)
        inside = np.clip(xy_mm, [axis.min() for axis in axes], [axis.max() for axis in axes])
        # A grid value stands for its whole cell, so the grid reaches half a cell past its last centre.
        margins = [np.abs(np.diff(axis)).max(initial=0) / 2 + _SAME_PLACE_MM for axis in axes]
        _require_cover((np.abs(inside - xy_mm) <= margins).all(1), xy_mm)
        return scipy.interpolate.RegularGridInterpolator(axes, self.density.T)(inside)


def _require_cover(covered: np.ndarray, xy_mm: np.ndarray) -> None:
    if not covered.all():
        x, y = xy_mm[~covered][0]
        raise InputError(f"the field does not cover the qubit at ({x:g}, {y:g}) mm; check its units and origin")
