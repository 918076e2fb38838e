"""A sweep's statistics. Bars and bands are 95% intervals."""

import collections
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import sinter

from qptorch.base.errors import InputError
from qptorch.base.statistics import Z_95, wilson_interval
from qptorch.plots.canvas import canvas, literal
from qptorch.studies.stats_file import MICRO

Rows = list[sinter.TaskStats]
_RATE = "logical failures per shot (95% interval)"


def _grouped(rows: Iterable[sinter.TaskStats], key: Callable[[sinter.TaskStats], Any]) -> dict[Any, Rows]:
    groups = collections.defaultdict(list)
    for row in rows:
        groups[key(row)].append(row)
    return dict(groups)


def _panels(rows: Rows, need: str, by_cycles: bool = True) -> dict[str, Rows]:
    def title(row: sinter.TaskStats) -> str:
        about = row.json_metadata
        return literal(f"{about['code']}, {about['strike']}" + f", {about['cycles']} cycles" * by_cycles)

    ours = [row for row in rows if isinstance(row.json_metadata, dict) and "strikes" in row.json_metadata]
    if not ours:
        raise InputError(f"the statistics have no rows from `qptorch sweep`{need}")
    return _grouped(ours, title)


def _rates(groups: Iterable[Rows]) -> tuple[np.ndarray, np.ndarray]:
    """Each group's pooled rate, and the distances [2, groups] to the ends of its interval."""
    counts = [(sum(row.errors for row in group), sum(row.shots for row in group)) for group in groups]
    rates = np.array([errors / max(shots, 1) for errors, shots in counts])
    return rates, np.abs(np.array([wilson_interval(*count) for count in counts]).T - rates)


def _by_decoder(rows: Rows) -> dict[str, Rows]:
    return _grouped(rows, lambda row: literal(row.decoder))


def plot_rates(rows: Rows, path: Path) -> None:
    panels = _panels(rows, "")
    with canvas(path, len(panels), 1, (5.5, 2.8)) as (_, axes):
        for axis, (title, panel) in zip(axes.flat, panels.items(), strict=True):
            decoders = _by_decoder(panel)
            rates, spans = _rates(decoders.values())
            axis.barh(list(decoders), rates, xerr=spans, capsize=3, color="lightsteelblue")
            axis.set(title=title, xlabel=_RATE)
            axis.invert_yaxis()


def plot_mse(rows: Rows, path: Path) -> None:
    panels = _panels([row for row in rows if row.custom_counts["mse_micro"]], " with a decoder that senses")
    metrics = {"mse_micro": "MSE of ln density", "floored_mse_micro": "the same, floored at 2e-7"}
    with canvas(path, len(panels), 2, (3.8, 2.6)) as (figure, axes):
        for pair, (title, panel) in zip(axes, panels.items(), strict=True):
            decoders = _by_decoder(panel)
            for axis, (count, label) in zip(pair, metrics.items(), strict=True):
                values = [[row.custom_counts[count] / MICRO / row.shots for row in own] for own in decoders.values()]
                axis.boxplot(values, tick_labels=list(decoders))
                axis.set(title=title, ylabel=label)
                axis.tick_params("x", labelrotation=25)
        figure.suptitle("Boxes span the quartiles over strikes")


def plot_time(rows: Rows, path: Path) -> None:
    panels = _panels(rows, "", by_cycles=False)
    with canvas(path, len(panels), 1, (5.5, 3.2)) as (_, axes):
        for axis, (title, panel) in zip(axes.flat, panels.items(), strict=True):
            for decoder, own in _by_decoder(panel).items():
                lengths = dict(sorted(_grouped(own, lambda row: row.json_metadata["cycles"]).items()))
                axis.errorbar(list(lengths), *_rates(lengths.values()), marker="o", ms=3, capsize=2, label=decoder)
            axis.set(title=title, xlabel="length of the run (cycles of about 1 µs)", ylabel=_RATE)
            axis.legend(loc="upper left", bbox_to_anchor=(1, 1))


def strike_ratios(rows: Rows) -> dict[int, tuple[float, float]]:
    """For each strike: uniform's failures over the genie's, each with one added, and the standard error of its log."""
    ratios = {}
    for index, own in sorted(_grouped(rows, lambda row: row.json_metadata.get("strike_index", -1)).items()):
        by_kind = {row.json_metadata["settings"]["decoder"]: row for row in reversed(own)}
        if index >= 0 and {"uniform", "genie"} <= by_kind.keys():
            (a, n), (b, m) = ((by_kind[name].errors + 1, by_kind[name].shots + 1) for name in ("uniform", "genie"))
            ratios[index] = a / n / (b / m), (1 / a - 1 / n + 1 / b - 1 / m) ** 0.5
    return ratios


def worst_strike(ratios: dict[int, tuple[float, float]]) -> int:
    """By the lower end of each ratio's interval, so that a few lucky shots do not win."""
    return max(ratios, key=lambda index: np.log(ratios[index][0]) - Z_95 * ratios[index][1])


def plot_ratios(rows: Rows, path: Path) -> None:
    panels = {title: ratios for title, panel in _panels(rows, "").items() if (ratios := strike_ratios(panel))}
    if not panels:
        raise InputError("ratios need rows of `uniform` and `genie` for single strikes; set each = true in the sweep")
    with canvas(path, len(panels), 1, (7, 2.8)) as (_, axes):
        for axis, (title, by_strike) in zip(axes.flat, panels.items(), strict=True):
            ratio, error = np.array(list(by_strike.values())).T
            spans = ratio * np.abs(np.exp(Z_95 * error * [[-1], [1]]) - 1)
            axis.errorbar(list(by_strike), ratio, spans, fmt="o", ms=3, ecolor="lightgrey")
            worst = worst_strike(by_strike)
            axis.plot(worst, by_strike[worst][0], "r*", ms=11, zorder=3, label=f"worst: strike {worst}")
            axis.axhline(1, color="grey", linewidth=0.5)
            axis.set(title=title, xlabel="strike", ylabel="uniform / genie failures\n(95% interval)", yscale="log")
            axis.legend(loc="lower right")
