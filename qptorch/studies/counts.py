"""The custom counts of a row: how they are made from each shot's scores, and the parts of a row that they describe."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np
import sinter

from qptorch.studies.metrics import METRICS
from qptorch.studies.stats_file import CONFIDENCE_BINS, FEMTO, MICRO

_WEIGHTED = ("weighted_femto", "weighted_square_femto")


def counts_of(scores: dict[str, np.ndarray], weights: Sequence[float], shots_per_strike: int) -> collections.Counter:
    """`weights` are those of the strikes in turn, if they were drawn by importance."""
    failed, wrong, counts = scores["failed"], scores["wrong"], collections.Counter({"chunks": 1})
    counts.update({f"{x}_micro": round(MICRO * float(scores[x].sum())) for x in METRICS if x in scores})
    failures = {"": failed}  # by the prefix of their weighted counts
    if (confidence := scores.get("confidence")) is not None:
        counts.update(_by_confidence("", confidence, failed))
        failures |= {f"sure_{level}_": failed & (confidence >= level) for level in range(1, CONFIDENCE_BINS)}
    if (alarm := scores.get("alarm")) is not None:
        for name, chosen in (("alarmed", alarm), ("unalarmed", ~alarm)):
            counts.update({name: int(chosen.sum()), f"{name}_errors": int(failed[chosen].sum())})
        failures["unalarmed_"] = failed & ~alarm
    if wrong.shape[1] > 1:
        counts["observable_shots"], each = len(failed), scores.get("observable_confidence")
        for index, own in enumerate(wrong.T):
            counts[f"observable_{index}_errors"], failures[f"observable_{index}_"] = int(own.sum()), own
            counts.update({} if each is None else _by_confidence(f"observable_{index}_", each[:, index], own))
    counts.update(strikes=len(weights), detailed_strikes=len(weights))
    for prefix, own in failures.items() if weights else ():
        by_strike = np.add.reduceat(own.astype(int), range(0, len(own), shots_per_strike))
        shares = np.array(weights) * by_strike / shots_per_strike
        for name, values in zip(_WEIGHTED, (shares, shares**2), strict=True):
            counts[prefix + name] = int((FEMTO * values).round().astype(object).sum())
    return +counts


def _by_confidence(prefix: str, confidence: np.ndarray, failed: np.ndarray) -> dict[str, int]:
    bins = confidence.clip(0, CONFIDENCE_BINS - 1).astype(int)
    named = ("sure", bins), ("wrong", bins[failed])
    return {f"{prefix}{x}_{level}": n for x, own in named for level, n in enumerate(np.bincount(own).tolist())}


def of_observable(row: sinter.TaskStats, index: int) -> sinter.TaskStats | None:
    """As if it were the only one."""
    about, counts, prefix = row.json_metadata, row.custom_counts, f"observable_{index}_"
    if about.get("observables", 1) == 1 or not 0 <= index < about["observables"]:
        return row if index == 0 else None
    own = _part(row, prefix, counts["observable_shots"], counts[f"{prefix}errors"], 0)
    return own and own.with_edits(json_metadata=about | {"observables": 1})


def without_alarmed(row: sinter.TaskStats) -> sinter.TaskStats | None:
    """Those are its `discards`. A rate is still for each run that was begun."""
    counts = row.custom_counts
    return _part(
        row, "unalarmed_", counts["alarmed"] + counts["unalarmed"], counts["unalarmed_errors"], counts["alarmed"]
    )


def without_unsure(row: sinter.TaskStats, level: int) -> sinter.TaskStats | None:
    """Likewise, for the runs whose confidence is below that."""
    sure, wrong = ([row.custom_counts[f"{x}_{each}"] for each in range(CONFIDENCE_BINS)] for x in ("sure", "wrong"))
    return _part(row, f"sure_{level}_", sum(sure), sum(wrong[level:]), sum(sure[:level]))


def _part(row: Any, prefix: str, shots: int, errors: int, discards: int) -> sinter.TaskStats | None:
    """None if the row lacks such counts. A row that an earlier release began has them for its later shots only."""
    counts = row.custom_counts
    if not shots or (counts["strikes"] and not counts["detailed_strikes"]):
        return None
    own = collections.Counter({name.removeprefix(prefix): n for name, n in counts.items() if name.startswith(prefix)})
    own["strikes"] = counts["detailed_strikes"]
    return row.with_edits(shots=shots, errors=errors, discards=discards, custom_counts=+own)
