"""A benchmark's failures against its times."""

from pathlib import Path
from typing import Any

from qptorch.base.statistics import wilson_interval
from qptorch.bench.entrants import PEERS
from qptorch.plots.canvas import canvas, literal
from qptorch.plots.rates import RATE_LABEL, add_legend, draw_curve
from qptorch.studies.floor import Estimate


def plot_race(report: dict[str, Any], path: Path) -> None:
    with canvas(path, 1, 1, (7.5, 4.2)) as (_, axes):
        axis = axes[0, 0]
        for index, (name, row) in enumerate(report["results"].items()):
            rate = Estimate(row["failures"] / row["shots"], *wilson_interval(row["failures"], row["shots"]))
            style = {"marker": "s" if name in PEERS else "o", "ms": 6, "color": f"C{index}"}
            draw_curve(axis, [row["ms_per_shot"]], [rate], label=literal(f"{name}, {row['shots']} shots"), **style)
        title = "{detectors} detectors; {backend}; threads: {threads}".format(**report)
        axis.set(xscale="log", xlabel="ms a shot (circles are qptorch)", ylabel=RATE_LABEL, title=title)
        if report["results"]:
            add_legend(axis)
