"""Which stored rows today's code may add to.

A row's version is part of its identity, and is the oldest that gives today's results. So a fix starts new rows only
where it changes a result.
"""

from typing import Any

from qptorch.circuits.model.fault_model import FaultModel, folded_of
from qptorch.physics.coherence import Transmon

_USUAL_GAP_UEV = Transmon().gap_uev


def is_read_differently_since_version_3(model: FaultModel) -> bool:
    """Whether its layers, cycles or priors differ from those behind rows of version 3 or earlier."""
    folded, schedule = folded_of(model), folded_of(model).short.schedule
    is_rescheduled = schedule is not None and (schedule.has_derived_layers or schedule.shares_ancillas)
    return is_rescheduled or folded.has_repeated_undetectable_errors


def is_struck_differently_since_version_3(model: FaultModel) -> bool:
    """Whether its muons differ. They used to fall around the origin, and to ignore the gap."""
    if not folded_of(model).short.can_be_struck:
        return False
    return bool((chip := folded_of(model).chip).centre_mm.any() or chip.gap_uev != _USUAL_GAP_UEV)


def row_version(about: dict[str, Any], model: FaultModel | None = None) -> int:
    """Of a row with this metadata. Version 4 changed `tiered` and `deep`, splitting, some muons and some circuits."""
    is_changed = "base" in about["settings"]["solver"] or about.get("method") == "splitting"
    if about["strikes"].get("kind") == "muon":
        is_changed |= about.get("gap_uev", _USUAL_GAP_UEV) != _USUAL_GAP_UEV
        is_changed |= bool(model and is_struck_differently_since_version_3(model))
    return 4 if is_changed or (model and is_read_differently_since_version_3(model)) else 2


def is_retired(about: Any, model: FaultModel | None = None) -> bool:
    """Whether a row with this metadata is from code that no longer runs. Its circuit's model can tell more."""
    is_ours = isinstance(about, dict) and "solver" in about.get("settings", ()) and "strikes" in about
    return is_ours and row_version(about, model) == 4 > about.get("format_version", 1)
