"""Densities on the chip."""

from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np
import scipy.interpolate
from matplotlib.colors import LogNorm

from qptorch.base.statistics import Z_95
from qptorch.physics.coherence import QUIET_DENSITY
from qptorch.physics.diffusion import qubit_spacing_mm
from qptorch.physics.field import Field
from qptorch.plots.canvas import canvas, literal

_TIME_SHARES = (0, 0.05, 0.2, 0.5, 1)  # the paper's 0, 5, 20, 50 and 99 us
_PIXELS = 80
_LABEL = "quasiparticle density (fraction of Cooper pairs)"


def plot_densities(
    rows: Mapping[str, np.ndarray],
    t_us: np.ndarray,
    xy_mm: np.ndarray,
    path: Path,
    probabilities: Collection[str] = (),
    title: str = "",
) -> None:
    """A row of five times for each array [times, sites], interpolated by radial basis functions in log space.

    Rows are densities, but for those that `probabilities` names. Each of the two sorts has one scale.
    """
    first = next(iter(rows.values())).sum(1)
    start = max(int(np.argmax(first > first.min() + np.ptp(first) / 10)) - 1, 0)  # just before the burst
    times = sorted({start + int(np.ceil(share * (len(t_us) - 1 - start))) for share in _TIME_SHARES})
    sites, kept = np.unique(xy_mm, axis=0, return_index=True)
    spacing = qubit_spacing_mm(sites)
    low, high = sites.min(0) - spacing / 2, sites.max(0) + spacing / 2
    grid = np.stack(np.meshgrid(*np.linspace(low, high, _PIXELS).T), axis=-1).reshape(-1, 2)
    peak = max((values.max() for name, values in rows.items() if name not in probabilities), default=0)
    scales = [(QUIET_DENSITY, max(1e-6, peak), "inferno"), (1e-3, 0.75, "viridis")]
    if not title and peak <= QUIET_DENSITY * 1.01 and not any(rows[name].any() for name in probabilities):
        title = "No burst"
    with canvas(path, len(rows), len(times), (2.0, 2.0)) as (figure, axes):
        images = {}
        for row, (name, values) in zip(axes, rows.items(), strict=True):
            least, most, colours = scales[name in probabilities]
            logs = np.log(values[times][:, kept].clip(min=least)).T
            smooth = scipy.interpolate.RBFInterpolator(sites, logs, kernel="linear", neighbors=30)(grid)
            for axis, picture in zip(row, np.exp(smooth).T.reshape(-1, _PIXELS, _PIXELS), strict=True):
                style = {"origin": "lower", "extent": (low[0], high[0], low[1], high[1]), "cmap": colours}
                images[name in probabilities] = axis.imshow(picture, norm=LogNorm(least, most), **style)
                axis.scatter(*sites.T, s=1.5 if len(sites) < 500 else 0, c="white", alpha=0.6, linewidths=0)
                axis.label_outer()
            row[0].set_ylabel(f"{literal(name)}\ny (mm)")
        for top, bottom, time in zip(axes[0], axes[-1], times, strict=True):
            top.set_title(f"{t_us[time]:.1f} µs")
            bottom.set_xlabel("x (mm)")
        for is_probability, image in images.items():
            own = axes[[(name in probabilities) == is_probability for name in rows]]
            label = "error probability" if is_probability else _LABEL if len(own) > 1 else "density"
            figure.colorbar(image, ax=own, label=label, aspect=15 * len(own))
        figure.suptitle(literal(title))


def field_sites(field: Field) -> np.ndarray:
    if field.density.ndim == 2:
        return field.xy_mm
    return np.stack(np.meshgrid(field.x_mm, field.y_mm), axis=-1).reshape(-1, 2)


def plot_field(field: Field, name: str, path: Path) -> None:
    noise = {kind: values for kind, values in field.noise.items() if values.any()}
    rows = {
        label: values.reshape(len(field.t_us), -1) for label, values in {f"{name} ": field.density, **noise}.items()
    }
    plot_densities(rows, field.t_us, field_sites(field), path, noise)


def plot_layout(field: Field, xy_mm: np.ndarray, path: Path) -> None:
    """The qubits over the field's mean in time."""
    mean, norm = field.density.mean(0).clip(min=QUIET_DENSITY), LogNorm()
    with canvas(path, 1, 1, (4.6, 4.2)) as (figure, axes):
        axis = axes[0, 0]
        if mean.ndim == 2:
            image = axis.pcolormesh(field.x_mm, field.y_mm, mean, norm=norm, cmap="inferno")
        else:
            image = axis.scatter(*field.xy_mm.T, c=mean, s=160, norm=norm, cmap="inferno")
        axis.scatter(*xy_mm.T, s=14, c="white", edgecolors="black", linewidths=0.5)
        axis.set(xlabel="x (mm)", ylabel="y (mm)", aspect="equal", title=f"{len(xy_mm)} qubits over the mean field")
        figure.colorbar(image, ax=axis, label=_LABEL)


def plot_convergence(errors: np.ndarray, steps_per_pass: int, path: Path) -> None:
    """From the MSE [Adam steps, shots] of Algorithm 1."""
    steps, mean = np.arange(1, len(errors) + 1), errors.mean(1)
    half = Z_95 * errors.std(1, ddof=1) / errors.shape[1] ** 0.5
    with canvas(path, 1, 1, (5, 3)) as (_, axes):
        axis = axes[0, 0]
        axis.plot(steps, mean)
        axis.fill_between(steps, mean - half, mean + half, alpha=0.3)
        for step in steps[::steps_per_pass]:
            axis.axvline(step, color="lightgrey", linewidth=0.5, zorder=0)
        axis.set(xlabel="Adam step (lines mark BP passes)", ylabel="MSE of ln density (95% interval)")
        axis.set_title(f"Algorithm 1, mean of {errors.shape[1]} shots")
