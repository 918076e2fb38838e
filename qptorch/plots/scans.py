"""A recording's detections over time, and its strongest burst on the chip."""

from pathlib import Path

import numpy as np

from qptorch.plots.canvas import canvas
from qptorch.recordings.scan import Scan


def plot_scan(scan: Scan, path: Path) -> None:
    placed = bool(scan.events) and scan.sites.xy is not None
    with canvas(path, 1, 1 + placed, (5, 3.4)) as (figure, axes):
        shots, means = np.array(scan.trace).reshape(-1, 2).T
        axes[0, 0].plot(shots, means, linewidth=0.7)
        for event in scan.events:
            axes[0, 0].axvspan(event.onset_shot, event.onset_shot + event.duration_shots, color="red", alpha=0.4)
        title = f"bursts (red): {len(scan.events)} in {scan.shots:,} shots"
        axes[0, 0].set(xlabel="shot", ylabel="detections a shot (block mean)", title=title)
        if placed and scan.sites.xy is not None:
            event = max(scan.events, key=lambda event: event.surprise)
            image = axes[0, 1].scatter(*scan.sites.xy.T, c=event.site_ratios, s=180, cmap="inferno")
            axes[0, 1].plot(event.x, event.y, "c+", ms=16)
            axes[0, 1].set(xlabel="x (circuit units)", ylabel="y (circuit units)", aspect="equal")
            axes[0, 1].set_title(f"the burst at shot {event.onset_shot:,}")
            figure.colorbar(image, ax=axes[0, 1], label="detections over the quiet rate")
