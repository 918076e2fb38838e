"""A quasiparticle density and other excess noise, over the chip and over time, and their file."""

import dataclasses
import hashlib
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import scipy.interpolate
import scipy.spatial

from qptorch.base.errors import InputError
from qptorch.files.arrays import read_arrays, write_arrays
from qptorch.files.atomic import PathLike
from qptorch.files.versions import FORMAT_VERSIONS, check_version
from qptorch.physics.kinds import KINDS, RELAXATION, kind_named

_SAME_PLACE_MM = 0.02  # covers positions that were rounded, or stored as float16
_AXES = ("t_us", "xy_mm", "x_mm", "y_mm")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Field:
    """A density by site (`density[t, n]` with `xy_mm[n, 2]`) or by grid (`density[t, y, x]` with `x_mm`, `y_mm`).

    `noise` maps other kinds (dephasing, readout, gate, leakage) to error probabilities of the density's shape.
    Arrays are kept as float64, and `t_us` is [t].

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
    noise: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("density", *_AXES):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, _finite_array(name, getattr(self, name)))
        noise = {kind_named(kind): _finite_array(kind, values) for kind, values in self.noise.items()}
        object.__setattr__(self, "noise", dict(sorted(noise.items())))
        for kind, values in noise.items():
            if kind == RELAXATION or values.shape != self.density.shape:
                raise InputError(f"the field's {kind} must be another kind than the density, and have its shape")
            if (values < 0).any() or (values > KINDS[kind].limit + 1e-3).any():
                raise InputError(f"the field's {kind} is an error probability, from 0 to {KINDS[kind].limit}")
        if (self.density < 0).any() or (self.density > 1).any():
            worst = self.density.min() if (self.density < 0).any() else self.density.max()
            kind = "negative" if worst < 0 else "above 1"
            raise InputError(f"the field's density is {kind} ({worst:g}); it is a fraction of the Cooper pairs")
        self._check_axes()

    def _arrays(self) -> dict[str, Any]:
        named = {name: getattr(self, name) for name in ("density", *_AXES)}
        return {name: values for name, values in named.items() if values is not None} | dict(self.noise)

    def __repr__(self) -> str:
        kinds = "".join(f", {kind} up to {values.max():.3g}" for kind, values in self.noise.items())
        times = f"{self.t_us[0]:g} to {self.t_us[-1]:g} us"
        return f"<qptorch.Field {list(self.density.shape)}, {times}, density up to {self.density.max():.3g}{kinds}>"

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
        arrays = read_arrays(
            path, {"density", "format_version", *_AXES, *KINDS}, lambda names: None if "x_mm" in names else shot
        )
        stated = arrays.pop("format_version", None)
        version = stated if stated is None else stated.item() if stated.size == 1 else stated.tolist()
        check_version("field", version, path)
        noise = {kind: arrays.pop(kind) for kind in KINDS if kind in arrays}
        noise = {} if version == 1 else noise  # there, arrays of these names are the user's own
        if missing := {"density", "t_us"} - arrays.keys():
            raise InputError(f"{path} has no array named {min(missing)!r}")
        if arrays["density"].ndim == 3 and "xy_mm" in arrays and "x_mm" not in arrays:
            shots = len(arrays["density"])
            if shot not in range(shots):
                raise InputError(f"{path} holds estimates for {shots} shots; pick one with Field.load(path, shot=N)")
            arrays["density"] = arrays["density"][shot]
            noise = {kind: values[shot] if len(values) == shots else values for kind, values in noise.items()}
            if arrays["t_us"].shape == arrays["density"].shape[:1]:  # cycles that take no time share their start
                arrays["t_us"], firsts = np.unique(arrays["t_us"], return_index=True)
                arrays["density"] = arrays["density"][firsts]
                noise = {kind: values[firsts] if values.ndim == 2 else values for kind, values in noise.items()}
        try:
            return cls(**arrays, noise=noise)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def save(self, path: PathLike) -> None:
        """Writes an `.npz` file, whole or not at all."""
        write_arrays(path, {**self._arrays(), "format_version": FORMAT_VERSIONS["field"] if self.noise else 1})

    def digest(self) -> str:
        """Names the content, whatever file it came from."""
        parts = [name.encode() + values.tobytes() for name, values in self._arrays().items()]
        return hashlib.sha256(b"".join(parts)).hexdigest()[:16]

    def at(self, t_us: Any, xy_mm: Any, kind: str = RELAXATION) -> np.ndarray:
        """One kind as float64 [times, places], interpolated linearly. Raises where the field does not reach."""
        t_us, xy_mm = np.asarray(t_us, np.float64), np.asarray(xy_mm, np.float64)
        slack = 1e-6 + 1e-3 * np.abs(self.t_us).max()  # the rounding of float16
        slack = min(slack, np.diff(self.t_us).min(initial=1) / 4)
        if t_us.min() < self.t_us[0] - slack or t_us.max() > self.t_us[-1] + slack:
            raise InputError(
                f"the field covers {self.t_us[0]:g} to {self.t_us[-1]:g} us, "
                f"but the run's cycles start from {t_us.min():g} to {t_us.max():g} us"
            )
        kind = kind_named(kind)
        values = self.density if kind == RELAXATION else self.noise.get(kind, np.zeros_like(self.density))
        local = (self._at_sites(values, xy_mm) if values.ndim == 2 else self._on_grid(values, xy_mm)).T
        places = np.interp(t_us, self.t_us, np.arange(len(self.t_us)))
        before, share = places.astype(int), places[:, None] % 1
        return local.take(before, 0) * (1 - share) + local.take(before + 1, 0, mode="clip") * share

    def _at_sites(self, values: np.ndarray, xy_mm: np.ndarray) -> np.ndarray:
        if np.array_equal(xy_mm, self.xy_mm):
            return values.T
        distance, nearest = scipy.spatial.KDTree(self.xy_mm).query(xy_mm)
        local, between = values.T[nearest], distance > _SAME_PLACE_MM
        if between.any():
            try:
                local[between] = scipy.interpolate.LinearNDInterpolator(self.xy_mm, values.T)(xy_mm[between])
            except scipy.spatial.QhullError:
                local[between] = np.nan
        _require_cover(np.isfinite(local[:, 0]), xy_mm)
        return local.clip(min=0)

    def _on_grid(self, values: np.ndarray, xy_mm: np.ndarray) -> np.ndarray:
        axes = (self.x_mm, self.y_mm)
        inside = np.clip(xy_mm, [axis.min() for axis in axes], [axis.max() for axis in axes])
        # A grid value stands for its whole cell, so the grid reaches half a cell past its last centre.
        margins = [np.abs(np.diff(axis)).max(initial=0) / 2 + _SAME_PLACE_MM for axis in axes]
        _require_cover((np.abs(inside - xy_mm) <= margins).all(1), xy_mm)
        return scipy.interpolate.RegularGridInterpolator(axes, values.T)(inside)


def _finite_array(name: str, values: Any) -> np.ndarray:
    array = np.ascontiguousarray(values.detach().cpu() if hasattr(values, "detach") else values, np.float64)
    if not np.isfinite(array).all():
        raise InputError(f"the field's {name} holds NaN or infinity")
    return array


def _require_cover(covered: np.ndarray, xy_mm: np.ndarray) -> None:
    if not covered.all():
        x, y = xy_mm[~covered][0]
        raise InputError(f"the field does not cover the qubit at ({x:g}, {y:g}) mm; check its units and origin")
