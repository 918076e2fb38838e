"""From what the tiers found to the log-odds that an answer is right. `scripts/fit_confidence.py` fits the weights."""

import functools
import importlib.resources
import tomllib

import numpy as np

from qptorch.solvers.kernels.interface import Evidence

HORIZON = 20.0  # nats; a wider gap is not measured, as no run is long enough to check what it would promise
_WIDEST_GAP = 30.0  # in a hypergraph; failures with this gap are as common as those with no complementary correction
_WIDEST_MARGIN = 15.0  # the same for a search
# In a hypergraph nothing is proved. The gap is that of one correction of many, and on [[72,12,6]] at a rate of 0.4%
# even the surest shots fail once in 15,000.
_TRUSTED_SHARE, _CEILING = 0.6, 9.5
_UNPROVED_LEAD = 4.5  # over the gap that matching proves; a search can miss the correction that makes it so narrow
_ROUNDING = 0.02  # nats; matching counts in 128ths of one


def features_of(evidence: Evidence) -> dict[str, tuple[np.ndarray, dict[str, np.ndarray]]]:
    """For each tier that can settle a shot: which shots it settled, and their features by name."""
    is_graphlike, ran_bp, searched = (~np.isnan(values) for values in evidence[:3])
    first, second = (gap.clip(-HORIZON, HORIZON) for gap in (evidence.first_gap, evidence.second_gap))
    osd_gap, margin = evidence.second_gap.clip(-_WIDEST_GAP, _WIDEST_GAP), evidence.margin.clip(0, _WIDEST_MARGIN)
    # A wide ambiguous cluster hides many errors of nearly equal weight, so there a margin says less.
    spread, disagreement = margin * np.log(evidence.ambiguous_checks.clip(min=1)), np.sqrt(evidence.disagreement)
    root = np.sqrt(np.abs(osd_gap))  # a wide gap of OSD's is far above the true one too
    tiers = {
        "matching": (is_graphlike & ~ran_bp, {"gap": first}),
        "bp": (is_graphlike & ran_bp & ~searched, {"gap": second, "first_gap": first}),
        "search": (is_graphlike & searched, {"margin": margin, "spread": spread, "gap": second, "first_gap": first}),
        "hypergraph_bp": (
            ~is_graphlike & ran_bp & ~searched,
            {"gap": osd_gap, "root": root, "disagreement": disagreement},
        ),
        "hypergraph_search": (
            ~is_graphlike & searched,
            {
                "margin": margin,
                "agreed": margin * evidence.agreement,
                "disagreement": margin * disagreement,
                "spread": spread,
            },
        ),
    }
    return {tier: (took, {name: x[took] for name, x in named.items()}) for tier, (took, named) in tiers.items()}


def confidence_of(evidence: Evidence) -> np.ndarray:
    """float32 [shots]. Never above the weight that a known complementary correction adds, nor a margin plus a gap."""
    confidence = np.zeros(len(evidence.margin), np.float32)
    for tier, (took, features) in features_of(evidence).items():
        confidence[took] = sum(_weights()[tier][name] * values for name, values in features.items())
    is_graphlike = ~np.isnan(evidence.first_gap)
    last = np.where(np.isnan(evidence.second_gap), evidence.first_gap, evidence.second_gap)
    last = np.where(is_graphlike, last, _TRUSTED_SHARE * last)
    searched = np.where(is_graphlike, evidence.margin.clip(max=_UNPROVED_LEAD) + last.clip(min=0), evidence.margin)
    bound = np.where(np.isnan(evidence.margin), last, searched)
    bound = np.where(is_graphlike, bound, bound.clip(max=_CEILING))
    # A tie in both matchings is a symmetry of the model, even if the search went on to other errors.
    bound[np.maximum(np.abs(evidence.first_gap), np.abs(evidence.second_gap)) < _ROUNDING] = 0
    return within_range(np.fmin(confidence, np.fmin(bound, evidence.complement_weight)))


def confidence_of_gap(gaps: np.ndarray, is_graphlike: bool) -> np.ndarray:
    """From the weights alone. Degeneracy favours the complement, so only a share of the gap is trusted."""
    return within_range((_TRUSTED_SHARE * gaps).clip(max=None if is_graphlike else _CEILING))


def within_range(confidence: np.ndarray) -> np.ndarray:
    """float32, with a tie at zero however its weights were rounded."""
    return np.where(confidence > _ROUNDING, confidence.clip(max=HORIZON), 0).astype(np.float32)


@functools.cache
def _weights() -> dict[str, dict[str, float]]:
    return tomllib.loads((importlib.resources.files("qptorch.solvers") / "confidence.toml").read_text("utf-8"))
