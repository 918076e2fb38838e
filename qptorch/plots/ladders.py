"""A rate against the noise, as splitting found it."""

from pathlib import Path

from qptorch.base.statistics import Estimate, wilson_interval
from qptorch.plots.canvas import canvas
from qptorch.plots.rates import RATE_LABEL, add_legend, draw_curve
from qptorch.rare.rate import FailureRate


def plot_ladder(found: FailureRate, path: Path) -> None:
    with canvas(path, 1, 1, (7, 4)) as (_, axes):
        axis = axes[0, 0]
        if found.ladder:
            axis.plot(*zip(*found.ladder, strict=True), color="grey", label="the ladder")
        seen = [each for each in found.samples if each.failures]
        if seen:
            rates = [Estimate(each.rate, *wilson_interval(each.failures, each.shots)) for each in seen]
            draw_curve(axis, [each.noise for each in seen], rates, linestyle="none", label="sampled directly")
        draw_curve(axis, [1], [Estimate(found.rate, found.low, found.high)], marker="s", ms=6, label="the estimate")
        title = f"{found.rate:.3g} [{found.low:.3g}, {found.high:.3g}]" + ": not to be trusted" * bool(found.doubts)
        axis.set(xscale="log", ylabel=RATE_LABEL, title=title)
        axis.set_xlabel("noise, as a multiple of the model's; the decoder keeps the model's priors")
        axis.grid(which="both", alpha=0.2)
        add_legend(axis)
