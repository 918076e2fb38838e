"""A training's losses against its time."""

from pathlib import Path

import numpy as np

from qptorch.plots.canvas import canvas
from qptorch.training.report import TrainingReport


def plot_learning(report: TrainingReport, path: Path) -> None:
    _, seconds, losses, held_out = np.array(report.curve).T
    with canvas(path, 1, 1, (6, 3.6)) as (_, axes):
        axis = axes[0, 0]
        axis.plot(seconds / 60, losses, color="grey", marker=".", label="training shots, since the last point")
        axis.plot(seconds / 60, held_out, marker="o", label="held-out shots")
        best = np.nanargmin(held_out)
        axis.plot(seconds[best] / 60, held_out[best], "k*", ms=12, label="the weights that are scored")
        counts = f"learned {report.failures:,}, {report.start} {report.start_failures:,}"
        title = f"Failures in {report.held_out_shots:,} held-out shots: {counts}" + "\nNo gain" * (not report.kept)
        axis.set(xlabel="minutes of training", ylabel="loss", title=title)
        axis.grid(alpha=0.2)
        axis.legend(frameon=False)
