"""A chip's fitted rates against those of the model that the fit started from."""

from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm

from qptorch.circuits.model.fault_model import faults_of
from qptorch.plots.canvas import canvas
from qptorch.recordings.calibration import Calibration


def plot_calibration(calibration: Calibration, path: Path) -> None:
    faults, count = faults_of(calibration.model), len(calibration.start)
    start, fitted = (-np.expm1(-exposures[:count]) / 2 for exposures in (calibration.start, calibration.fitted))
    with canvas(path, 1, 1 + faults.can_be_struck, (4.4, 3.8)) as (figure, axes):
        ends = [min(start.min(), fitted.min()) / 2, min(max(start.max(), fitted.max()) * 2, 1)]
        axes[0, 0].plot(start, fitted, ".", ms=2, alpha=0.4, rasterized=True)
        axes[0, 0].plot(ends, ends, color="grey", linewidth=0.6)
        axes[0, 0].set(xscale="log", yscale="log", xlim=ends, ylim=ends, title=f"{count:,} mechanisms")
        axes[0, 0].set(xlabel=f"probability from {calibration.origin}", ylabel=f"fitted to {calibration.shots:,} shots")
        if faults.can_be_struck:
            ratios, schedule = calibration.qubit_ratios(), faults.timed_schedule()
            values = np.array([ratios.get(qubit, np.nan) for qubit in schedule.qubits])
            reach = max(np.nanmax(values), 1 / np.nanmin(values), 1.5)
            image = axes[0, 1].scatter(
                *schedule.xy_mm.T, c=values, s=160, cmap="coolwarm", norm=LogNorm(1 / reach, reach)
            )
            for qubit, place in zip(schedule.qubits[:300], schedule.xy_mm, strict=False):
                axes[0, 1].annotate(str(qubit), place, ha="center", va="center", fontsize=6)
            axes[0, 1].set(xlabel="x (circuit units)", ylabel="y (circuit units)", aspect="equal", title="qubits")
            figure.colorbar(image, ax=axes[0, 1], label="fitted rates over the starting ones")
