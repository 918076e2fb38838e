"""A sweep's statistics. Bars and bands are 95% intervals."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from qptorch.base.errors import InputError
from qptorch.base.statistics import Z_95, Estimate, wilson_interval
from qptorch.plots.canvas import canvas
from qptorch.plots.rates import RATE_LABEL, add_legend, by_label, draw_curve, own_rows, panels_of
from qptorch.studies.floor import failure_rate
from qptorch.studies.labels import Rows, facts_of, grouped
from qptorch.studies.stats_file import CONFIDENCE_BINS, MICRO

_BY_STRIKE = ("strike_index", "strike_seed", "fields")


def plot_rates(rows: Rows, path: Path) -> None:
    panels = panels_of(rows := own_rows(rows))
    least = min(rate.low or rate.value or rate.high for rate in map(failure_rate, rows)) / 3
    with canvas(path, len(panels), 1, (7, min(1.2 + 0.22 * max(map(len, panels.values())), 40)), "x") as (_, axes):
        for axis, (title, panel) in zip(axes.flat, panels.items(), strict=True):
            bars = by_label(panel, ["decoder", "strike"])
            value, low, high = np.array([failure_rate(row) for (row,) in bars.values()]).T
            places, seen = np.arange(len(bars)), value > 0
            axis.barh(places, value, xerr=np.abs([value - low, high - value]) * seen, capsize=2, color="lightsteelblue")
            axis.plot(high[~seen], places[~seen], "k<", fillstyle="none")
            axis.set_yticks(places, list(bars))
            axis.set(title=title, xscale="log", xlim=(least, 1), ylim=(len(bars) - 0.4, -0.6))
        axis.set_xlabel(f"{RATE_LABEL}; ◁ upper bound")


def plot_mse(rows: Rows, path: Path) -> None:
    panels = panels_of(own_rows(rows, " with a decoder that senses", lambda row: row.custom_counts["mse_micro"]))
    metrics = {"mse_micro": "MSE of ln density", "floored_mse_micro": "the same, floored at 2e-7"}
    with canvas(path, len(panels), 2, (3.8, 2.6), "y") as (figure, axes):
        for pair, (title, panel) in zip(axes, panels.items(), strict=True):
            boxes = _ensembles(panel, ["decoder", "strike"])
            for axis, (count, label) in zip(pair, metrics.items(), strict=True):
                values = [[row.custom_counts[count] / MICRO / row.shots for row in own] for own in boxes.values()]
                axis.boxplot(values, tick_labels=list(boxes))
                axis.set(title=title, ylabel=label)
                axis.tick_params("x", labelrotation=25)
        figure.suptitle("Boxes span the quartiles over strikes")


def _ensembles(rows: Rows, always: list[str], ignored: tuple[str, ...] = ()) -> dict[str, Rows]:
    """Rows that differ only as the strikes of one ensemble do."""
    are_single = all("strike_index" in row.json_metadata for row in rows)
    return by_label(rows, always, (*ignored, *_BY_STRIKE[: 3 if are_single else 1]))


def plot_time(rows: Rows, path: Path) -> None:
    panels = panels_of(own_rows(rows), but=["cycles"])
    with canvas(path, len(panels), 1, (7, 3.2), "xy") as (_, axes):
        for axis, (title, panel) in zip(axes.flat, panels.items(), strict=True):
            for label, own in by_label(panel, ["decoder", "strike"], ["cycles"]).items():
                draw_curve(
                    axis, [row.json_metadata["cycles"] for row in own], list(map(failure_rate, own)), label=label
                )
            axis.set(title=title, xlabel="length of the run (cycles of about 1 µs)", ylabel=RATE_LABEL)
            axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            add_legend(axis)


def discard_curve(row: Any) -> tuple[list[float], list[Estimate]]:
    """The share that each bar on the confidence discards, and the failure rate of the rest."""
    shares, rates, shots, errors = [], [], row.shots, row.errors
    for level in range(CONFIDENCE_BINS):
        if row.custom_counts[f"sure_{level}"]:
            shares.append(1 - shots / row.shots)
            rates.append(Estimate(errors / shots, *wilson_interval(errors, shots)))
        shots, errors = shots - row.custom_counts[f"sure_{level}"], errors - row.custom_counts[f"wrong_{level}"]
    return shares, rates


def plot_discard(rows: Rows, path: Path) -> None:
    def has_confidence(row: Any) -> bool:
        counted = sum(row.custom_counts[f"sure_{level}"] for level in range(CONFIDENCE_BINS))
        return counted == row.shots > 0 and not row.custom_counts["strikes"]

    panels = panels_of(own_rows(rows, " with the solver tiered or deep", has_confidence))
    with canvas(path, len(panels), 1, (7, 3.2), "xy") as (_, axes):
        for axis, (title, panel) in zip(axes.flat, panels.items(), strict=True):
            for label, (row,) in by_label(panel, ["decoder", "strike"]).items():
                draw_curve(axis, *discard_curve(row), label=label)
            axis.set_xscale("symlog", linthresh=1e-3)
            axis.set(
                title=title, xlabel="share of shots discarded, least sure first", ylabel=RATE_LABEL, xlim=(-1e-4, 1)
            )
            add_legend(axis)


def strike_ratios(rows: Rows) -> dict[int, tuple[float, float]]:
    """For each strike: uniform's failures over the genie's, each with one added, and the standard error of its log."""
    ratios = {}
    for index, own in sorted(grouped(rows, lambda row: row.json_metadata.get("strike_index", -1)).items()):
        by_kind = {row.json_metadata["settings"]["decoder"]: row for row in reversed(own)}
        if index >= 0 and {"uniform", "genie"} <= by_kind.keys():
            (a, n), (b, m) = ((by_kind[name].errors + 1, by_kind[name].shots + 1) for name in ("uniform", "genie"))
            ratios[index] = a / n / (b / m), (1 / a - 1 / n + 1 / b - 1 / m) ** 0.5
    return ratios


def worst_strike(ratios: dict[int, tuple[float, float]]) -> int:
    """By the lower end of each ratio's interval, so that a few lucky shots do not win."""
    return max(ratios, key=lambda index: np.log(ratios[index][0]) - Z_95 * ratios[index][1])


def plot_ratios(rows: Rows, path: Path) -> None:
    pairs = own_rows(
        rows, " of `uniform` and `genie`", lambda row: row.shots and facts_of(row)["preset"] in ("uniform", "genie")
    )
    ensembles = _ensembles(pairs, ["code", "strike", "cycles"], ("decoder", "preset", "solver", "window", "stride"))
    panels = {}
    for title, panel in ensembles.items():
        kinds = [_ensembles(own, ["decoder"]) for own in grouped(panel, lambda row: facts_of(row)["preset"]).values()]
        for (first, ours), (second, theirs) in itertools.product(kinds[0].items(), kinds[-1].items()):
            if ratios := strike_ratios(ours + theirs):
                panels[f"{title}: {first} and {second}"] = ratios
    if not panels:
        raise InputError("ratios need rows of `uniform` and `genie` for single strikes; set each = true in the sweep")
    with canvas(path, len(panels), 1, (7, 2.8), "y") as (_, axes):
        for axis, (title, by_strike) in zip(axes.flat, panels.items(), strict=True):
            ratio, error = np.array(list(by_strike.values())).T
            spans = ratio * np.abs(np.exp(Z_95 * error * [[-1], [1]]) - 1)
            axis.errorbar(list(by_strike), ratio, spans, fmt="o", ms=3, ecolor="lightgrey")
            worst = worst_strike(by_strike)
            axis.plot(worst, by_strike[worst][0], "r*", ms=11, zorder=3, label=f"worst: strike {worst}")
            axis.axhline(1, color="grey", linewidth=0.5)
            axis.set(title=title, xlabel="strike", ylabel="uniform / genie failures\n(95% interval)", yscale="log")
            axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            axis.legend(loc="lower right")
