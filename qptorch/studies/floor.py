"""Logical failures for each second of running, from rows whose strikes were drawn by importance."""

import math

import sinter

from qptorch.base.statistics import Z_95, Estimate, wilson_interval
from qptorch.studies.split_rows import assessment_of, is_split
from qptorch.studies.stats_file import FEMTO

_LARGEST_WEIGHT = 4.0  # as physics/muon.py draws them


def failure_rate(row: sinter.TaskStats) -> Estimate:
    """For a shot. Weighted rows give it for a strike as nature draws them, with the spread between strikes."""
    if is_split(row.json_metadata):
        return assessment_of(row).estimate
    if not (strikes := row.custom_counts["strikes"]):
        return Estimate(row.errors / max(row.shots, 1), *wilson_interval(row.errors, row.shots))
    mean, square = (row.custom_counts[name] / FEMTO / strikes for name in ("weighted_femto", "weighted_square_femto"))
    if not mean or strikes < 2:
        return Estimate(mean, 0.0, min(_LARGEST_WEIGHT * wilson_interval(int(mean > 0), strikes)[1], 1.0))
    # The weighted shares are skewed, so the interval is taken on their logarithm.
    factor = math.exp(Z_95 * (max(square - mean**2, 0) / (strikes - 1)) ** 0.5 / mean)
    return Estimate(mean, mean / factor, mean * factor)


def quiet_per_second(row: sinter.TaskStats) -> Estimate:
    return failure_rate(row).times(1e6 / row.json_metadata["run_us"])


def floor_per_second(row: sinter.TaskStats, quiet: sinter.TaskStats | None, flux: float) -> Estimate:
    """`flux` is in muons for each square centimetre and minute. What the run would lose anyway is taken off."""
    struck, anyway = failure_rate(row), failure_rate(quiet) if quiet else Estimate(0, 0, 0)
    value = struck.value - anyway.value
    low = value - math.hypot(struck.value - struck.low, anyway.high - anyway.value)
    high = value + math.hypot(struck.high - struck.value, anyway.value - anyway.low)
    excess = Estimate(*(max(each, 0.0) for each in (value, low, high)))
    return excess.times(strikes_per_second(row.json_metadata["chip_mm"], flux))


def strikes_per_second(chip_mm: float, flux: float) -> float:
    return flux / 60 * (chip_mm / 10) ** 2


def discarded_share(row: sinter.TaskStats, quiet: sinter.TaskStats, flux: float) -> Estimate:
    """Of all runs, from rows with discards. Struck runs are so few that all of them count as discarded."""
    struck = strikes_per_second(row.json_metadata["chip_mm"], flux) * row.json_metadata["run_us"] / 1e6
    shares = quiet.discards / quiet.shots, *wilson_interval(quiet.discards, quiet.shots)
    return Estimate(*(min(share + struck, 1.0) for share in shares))
