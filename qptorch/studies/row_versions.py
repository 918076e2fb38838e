"""Which stored rows today's code may add to.

A row's version is part of its identity, and is the oldest that gives today's results. So a fix starts new rows only
where it changes a result.
"""

from typing import Any

from qptorch.circuits.model.fault_model import FaultModel, folded_of


def is_read_differently_since_version_3(model: FaultModel) -> bool:
    """Whether its layers, cycles or priors differ from those behind rows of version 3 or earlier."""
    folded, schedule = folded_of(model), folded_of(model).short.schedule
    is_rescheduled = schedule is not None and (schedule.has_derived_layers or schedule.shares_ancillas)
    return is_rescheduled or folded.has_repeated_undetectable_errors


def row_version(about: dict[str, Any], model: FaultModel | None = None) -> int:
    """Of a row with this metadata. Version 4 changed `tiered` and `deep`, splitting, and how some circuits are read."""
    is_changed = "base" in about["settings"]["solver"] or about.get("method") == "splitting"
    return 4 if is_changed or (model and is_read_differently_since_version_3(model)) else 2


def is_retired(about: Any) -> bool:
    """Whether a row with this metadata is from an earlier tiered solver or estimator, which no longer runs."""
    is_ours = isinstance(about, dict) and "solver" in about.get("settings", ()) and "strikes" in about
    return is_ours and row_version(about) == 4 > about.get("format_version", 1)
