"""A sweep's statistics, each kind on one axis. Bars and bands are 95% intervals."""

import itertools
from typing import Any

import matplotlib
import numpy as np
from matplotlib.ticker import MaxNLocator

from qptorch.base.errors import InputError
from qptorch.base.statistics import Z_95, Estimate, wilson_interval
from qptorch.plots.rates import RATE_LABEL, Look, add_legend, by_label, draw_bars, draw_curve
from qptorch.studies.counts import of_observable
from qptorch.studies.floor import failure_rate
from qptorch.studies.labels import Rows, facts_of, grouped
from qptorch.studies.stats_file import CONFIDENCE_BINS, MICRO

_HORIZONTAL = {"orientation": "horizontal"} if matplotlib.__version_info__ >= (3, 10) else {"vert": False}
BY_STRIKE = ("strike_index", "strike_seed", "fields")


def draw_rates(axis: Any, rows: Rows, look: Look) -> None:
    bars = [(own[0], style) for own, style in look.series(rows, ["decoder", "strike"])]
    labels, colours = ([style[name] for _, style in bars] for name in ("label", "color"))
    draw_bars(axis, labels, [failure_rate(row) for row, _ in bars], colours)
    axis.set_xlabel(RATE_LABEL + "; ◁ upper bound" * any(not failure_rate(row).value for row in rows))


def draw_observables(axis: Any, rows: Rows, look: Look) -> None:
    series = list(look.series(rows, ["decoder", "strike"]))
    for number, ((row, *_), style) in enumerate(series):
        parts = [of_observable(row, index) for index in range(row.json_metadata["observables"])]
        places = np.arange(len(parts)) + 0.6 * ((number + 0.5) / len(series) - 0.5)
        draw_curve(axis, places.tolist(), list(map(failure_rate, parts)), **style | {"linestyle": "none"})
    axis.set(xlabel="observable", ylabel=RATE_LABEL)
    axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    add_legend(axis)


def draw_mse(axis: Any, rows: Rows, look: Look, floored: bool = False) -> None:
    count, boxes = "floored_mse_micro" if floored else "mse_micro", _ensembles(rows, ["decoder", "strike"])
    values = [[row.custom_counts[count] / MICRO / row.shots for row in own] for own in boxes.values()]
    style = {**_HORIZONTAL, "patch_artist": True, "medianprops": {"color": "black"}}
    for box, own in zip(axis.boxplot(values, tick_labels=list(boxes), **style)["boxes"], boxes.values(), strict=True):
        box.set_facecolor(look.colour_of(own[0]))
    axis.invert_yaxis()
    axis.set_xlabel(f"MSE of ln density{', floored at 2e-7' * floored}\n(quartiles over strikes)")


def _ensembles(rows: Rows, always: list[str], ignored: tuple[str, ...] = ()) -> dict[str, Rows]:
    """Rows that differ only as the strikes of one ensemble do."""
    singles = [row for row in rows if "strike_index" in row.json_metadata]
    groups = by_label(singles, always, (*ignored, *BY_STRIKE))
    for label, own in by_label([x for x in rows if "strike_index" not in x.json_metadata], always, ignored).items():
        groups[f"{label}, as one set" if label in groups else label] = own
    return groups


def draw_time(axis: Any, rows: Rows, look: Look) -> None:
    for own, style in look.series(rows, ["decoder", "strike"], ["cycles"]):
        draw_curve(axis, [row.json_metadata["cycles"] for row in own], list(map(failure_rate, own)), **style)
    lengths = {f"{row.json_metadata.get('run_us', 0) / row.json_metadata['cycles']:.3g}" for row in rows}
    unit = f"cycles of {min(lengths)} µs" if len(lengths) == 1 and "0" not in lengths else "cycles"
    axis.set(xlabel=f"length of the run ({unit})", ylabel=RATE_LABEL)
    axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    add_legend(axis)


def discard_curve(row: Any) -> tuple[list[float], list[Estimate]]:
    """The share that each bar on the confidence discards, and the failure rate of the rest."""
    shares, rates = [], []
    shots, errors = (sum(row.custom_counts[f"{x}_{n}"] for n in range(CONFIDENCE_BINS)) for x in ("sure", "wrong"))
    total = shots
    for level in range(CONFIDENCE_BINS):
        if row.custom_counts[f"sure_{level}"]:
            shares.append(1 - shots / total)
            rates.append(Estimate(errors / shots, *wilson_interval(min(errors, shots), shots)))
        shots, errors = shots - row.custom_counts[f"sure_{level}"], errors - row.custom_counts[f"wrong_{level}"]
    return shares, rates


def has_confidence(row: Any) -> bool:
    counted = sum(row.custom_counts[f"sure_{level}"] for level in range(CONFIDENCE_BINS))
    return counted > 0 and not row.custom_counts["strikes"]


def draw_discard(axis: Any, rows: Rows, look: Look) -> None:
    for (row, *_), style in look.series(rows, ["decoder", "strike"]):
        shares, rates = discard_curve(row)
        count = sum(each.value > 0 for each in rates) + 1  # later bounds say less than the first
        draw_curve(axis, shares[:count], rates[:count], **style)
    axis.set_xscale("symlog", linthresh=1e-3)
    axis.set(xlabel="share of shots discarded, least sure first", ylabel=RATE_LABEL, xlim=(-1e-4, 1))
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


def ratio_panels(rows: Rows) -> dict[str, Rows]:
    """One for each set of strikes, and each pair of a `uniform` and a `genie`."""
    ensembles = _ensembles(rows, ["code", "strike", "cycles"], ("decoder", "preset", "solver", "window", "stride"))
    panels = {}
    for title, panel in ensembles.items():
        kinds = [_ensembles(own, ["decoder"]) for own in grouped(panel, lambda row: facts_of(row)["preset"]).values()]
        for (first, ours), (second, theirs) in itertools.product(kinds[0].items(), kinds[-1].items()):
            if strike_ratios(ours + theirs):
                panels[f"{title}: {first} and {second}"] = ours + theirs
    if not panels:
        raise InputError("ratios need rows of `uniform` and `genie` for single strikes; set each = true in the sweep")
    return panels


def draw_ratios(axis: Any, rows: Rows, look: Look) -> None:
    for title, own in (panels := ratio_panels(rows)).items():
        ratio, error = np.array(list((by_strike := strike_ratios(own)).values())).T
        spans, label = ratio * np.abs(np.exp(Z_95 * error * [[-1], [1]]) - 1), title if len(panels) > 1 else None
        axis.errorbar(list(by_strike), ratio, spans, fmt="o", ms=3, ecolor="lightgrey", label=label)
        worst = worst_strike(by_strike)
        axis.plot(worst, by_strike[worst][0], "r*", ms=11, zorder=3, label=f"worst: strike {worst}")
    axis.axhline(1, color="grey", linewidth=0.5)
    axis.set(xlabel="strike", ylabel="uniform / genie failures\n(95% interval)", yscale="log")
    axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    add_legend(axis)
