"""From what the tiers found to the log-odds that an answer is right. `scripts/fit_confidence.py` fits the weights."""

import functools
import importlib.resources
import tomllib

import numpy as np

from qptorch.solvers.kernels.interface import Evidence

HORIZON = 20.0  # nats; a wider gap is not measured, as no run is long enough to check what it would promise
_FARTHEST_RIVAL = 30.0  # off a graph; failures with a rival this far away are as common as those with none
_WIDEST_MARGIN = 15.0  # the same for a search
# Off a graph nothing is proved. A gap there is one rival's of many, and on [[72,12,6]] at a rate of 0.4% even the
# surest shots fail once in 15,000.
_TRUSTED_SHARE, _CEILING = 0.6, 9.5
_UNPROVED_LEAD = 4.5  # over the gap that matching proves; a search can miss the rival that makes that gap so narrow
_ROUNDING = 0.02  # nats; matching counts in 128ths of one


def features_of(evidence: Evidence) -> dict[str, tuple[np.ndarray, dict[str, np.ndarray]]]:
    """For each route that a shot can take: which shots took it, and their features by name."""
    on_graph, believed, searched = (~np.isnan(values) for values in evidence[:3])
    first, second = (gap.clip(-HORIZON, HORIZON) for gap in (evidence.first_gap, evidence.second_gap))
    rival, margin = evidence.second_gap.clip(-_FARTHEST_RIVAL, _FARTHEST_RIVAL), evidence.margin.clip(0, _WIDEST_MARGIN)
    # A wide dispute hides many errors of nearly equal cost, so there a margin says less.
    spread, unrest = margin * np.log(evidence.disputed.clip(min=1)), np.sqrt(evidence.unrest)
    root = np.sqrt(np.abs(rival))  # a far rival is far from the cheapest one too
    routes = {
        "matched": (on_graph & ~believed, {"gap": first}),
        "believed": (on_graph & believed & ~searched, {"gap": second, "first_gap": first}),
        "searched": (on_graph & searched, {"margin": margin, "spread": spread, "gap": second, "first_gap": first}),
        "believed_off_graph": (~on_graph & believed & ~searched, {"gap": rival, "root": root, "unrest": unrest}),
        "searched_off_graph": (
            ~on_graph & searched,
            {"margin": margin, "agreed": margin * evidence.agreement, "unrest": margin * unrest, "spread": spread},
        ),
    }
    return {route: (took, {name: x[took] for name, x in named.items()}) for route, (took, named) in routes.items()}


def confidence_of(evidence: Evidence) -> np.ndarray:
    """float32 [shots]. It is never above what a rival was seen to cost, nor a search's margin plus a proved gap."""
    confidence = np.zeros(len(evidence.margin), np.float32)
    for route, (took, features) in features_of(evidence).items():
        confidence[took] = sum(_weights()[route][name] * values for name, values in features.items())
    on_graph = ~np.isnan(evidence.first_gap)
    last = np.where(np.isnan(evidence.second_gap), evidence.first_gap, evidence.second_gap)
    last = np.where(on_graph, last, _TRUSTED_SHARE * last)
    searched = np.where(on_graph, evidence.margin.clip(max=_UNPROVED_LEAD) + last.clip(min=0), evidence.margin)
    bound = np.where(np.isnan(evidence.margin), last, searched)
    bound = np.where(on_graph, bound, bound.clip(max=_CEILING))
    # A tie in both matchings is a symmetry of the model, even if the search went on to other errors.
    bound[np.maximum(np.abs(evidence.first_gap), np.abs(evidence.second_gap)) < _ROUNDING] = 0
    return within_range(np.fmin(confidence, np.fmin(bound, evidence.rival_cost)))


def within_range(confidence: np.ndarray) -> np.ndarray:
    """float32, with a tie at zero however its costs were rounded."""
    return np.where(confidence > _ROUNDING, confidence.clip(max=HORIZON), 0).astype(np.float32)


@functools.cache
def _weights() -> dict[str, dict[str, float]]:
    return tomllib.loads((importlib.resources.files("qptorch.solvers") / "confidence.toml").read_text("utf-8"))
