"""The failure rate of a decoder, however small."""

import dataclasses
import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import stim

from qptorch.base.errors import InputError, require_count
from qptorch.base.statistics import wilson_interval
from qptorch.circuits.model.fault_model import FaultModel, as_fault_model, faults_of
from qptorch.decoding.decoder import Source
from qptorch.physics.field import Field
from qptorch.rare.estimator import Estimator, Sample
from qptorch.rare.fault_sets import FaultSets
from qptorch.rare.oracle import BudgetSpent, FailureOracle, Predict
from qptorch.rare.predictors import predictor_for
from qptorch.rare.pruning import pruned
from qptorch.rare.repeats import MOST_REPEATS, Assessment, Repeat, assess_repeats, widened

_LIGHTEST, _PRUNED = 10, 16  # sets that are reported, and failures that are cut down at a time
_SPOILT = 4  # other faults may undo a failing set, but seldom more than three times in four


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class FailureRate:
    rate: float
    low: float
    high: float
    decodes: int
    method: str  # "direct" or "splitting"
    stopped_by: str  # empty if the interval is as narrow as was asked
    doubts: tuple[str, ...]
    lightest: tuple[stim.DetectorErrorModel, ...]
    ladder: tuple[tuple[float, float], ...]  # the noise, as a multiple of the target's, and the rate there
    samples: tuple[Sample, ...]

    @property
    def trusted(self) -> bool:
        return not self.doubts

    def __repr__(self) -> str:
        notes = ", not to be trusted" * bool(self.doubts) + f", stopped by {self.stopped_by}" * bool(self.stopped_by)
        interval = f"{self.rate:.3g} [{self.low:.3g}, {self.high:.3g}]"
        return f"<failure rate {interval}: {self.method}, {self.decodes:,} decodes{notes}>"


def failure_rate(
    source: Source,
    decoder: Any = None,
    *,
    field: Field | None = None,
    seed: int | None = None,
    spread: float = 2.0,
    max_decodes: int | None = None,
    max_seconds: float | None = None,
    progress: Callable[[int], None] | None = None,
    **options: Any,
) -> FailureRate:
    """The probability that a shot fails, sampled directly or, where that would take too long, by splitting.

    `source` and `options` are as for `Decoder`. `decoder` is a preset's name, a `Decoder`, or a `sinter.Decoder` or the
    name of a built-in one. `field` is a strike on top of the background, which only `genie` sees. It stops once `high`
    is under `spread` times `low`, or with a warning at a budget. `progress` is called with the number of decodes.

    The result has `rate`, the 95% interval `low` and `high`, `decodes`, `method` and `stopped_by`. `doubts` gives the
    reasons, if any, why it is not `trusted`. `lightest` holds the lightest failing sets of faults that were met, each
    an error model that `stim.Circuit.explain_detector_error_model_errors` takes as its `dem_filter`.

    >>> import stim
    >>> vote = stim.DetectorErrorModel("error(1e-6) D0 L0\\nerror(1e-6) D0 D1\\nerror(1e-6) D1")
    >>> found = failure_rate(vote, seed=1)
    >>> f"{found.rate:.0e}", len(found.lightest[0])
    ('3e-12', 2)
    """
    if seed is not None:
        require_count("seed", seed, 0)
    if max_decodes is not None:
        require_count("max_decodes", max_decodes)
    for name, value, least in (
        ("spread", spread, 1),
        ("max_seconds", math.inf if max_seconds is None else max_seconds, 0),
    ):
        if not (isinstance(value, numbers.Real) and float(value) > least):
            raise InputError(f"{name} must be a number above {least}, not {value!r}")
    model = as_fault_model(source)
    oracle = oracle_of(model, field, predictor_for(model, decoder, field, options), max_decodes, max_seconds, progress)
    found = _estimate(Estimator(oracle, int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])), spread)
    if found.stopped_by:
        warnings.warn(f"the estimate was stopped by {found.stopped_by}, before it was as narrow as asked", stacklevel=2)
    if found.doubts:
        warnings.warn(f"the rate is not to be trusted: {'; '.join(found.doubts)}", stacklevel=2)
    return found


def oracle_of(model: FaultModel, field: Field | None, predict: Predict, *limits: Any) -> FailureOracle:
    if not model.num_observables:
        raise InputError("the model has no observable, so no shot can fail")
    priors = model.priors(field, parity=True).numpy()
    return FailureOracle(faults_of(model).effects, model.num_detectors, priors, predict, *limits)


def _estimate(estimator: Estimator, spread: float) -> FailureRate:
    oracle, repeats, light = estimator.oracle, list[Repeat](), FaultSets.listed([])
    stopped_by = f"the limit of {MOST_REPEATS} repeats"
    try:
        estimator.survey()
        for index in range(MOST_REPEATS if estimator.can_fail else 1):
            repeats.append(estimator.repeat(index))
            if is_done := assess_repeats(repeats).spread < spread:
                stopped_by = ""
            if is_done or not index:  # the first, in case a budget ends the rest
                smallest = estimator.failing.take(np.argsort(estimator.failing.counts(), kind="stable")[:_PRUNED])
                light = light.followed_by(pruned(oracle, smallest, estimator.rng(f"pruning {index}")))
            if is_done:
                break
    except BudgetSpent as spent:
        stopped_by = stopped_by and str(spent)
    if not estimator.can_fail:
        stopped_by = "finding no failure at any noise"
    assessment = _assessment(estimator, repeats, light)
    light = light.followed_by(estimator.known.failing if estimator.known else estimator.failing)
    return FailureRate(
        **dict(zip(("rate", "low", "high"), assessment.estimate, strict=True)),
        decodes=oracle.decodes,
        method="splitting" if estimator.descents else "direct",
        stopped_by=stopped_by,
        doubts=assessment.doubts,
        lightest=_as_error_models(oracle, light),
        ladder=_ladder(estimator, repeats),
        samples=_samples(estimator, repeats),
    )


def _assessment(estimator: Estimator, repeats: list[Repeat], light: FaultSets) -> Assessment:
    pilot = estimator.pilot
    assessment = assess_repeats(repeats or [Repeat(0, pilot.shots, pilot.failures)])
    if len(repeats) == 1 and estimator.descents:  # then only the pilot bounds it
        high = max(wilson_interval(pilot.failures, pilot.shots)[1], assessment.estimate.value)
        return assessment._replace(estimate=assessment.estimate._replace(high=high))
    probabilities = -np.expm1(-estimator.oracle.means[light.mechanisms])
    likeliest = np.exp(np.bincount(light.owners, np.log(probabilities), light.size)).max(initial=0)
    if estimator.descents and likeliest > _SPOILT * assessment.estimate.high:
        late = f"a way to fail turned up late whose faults alone have a probability of {likeliest:.2g}"
        return Assessment(widened(assessment.estimate, likeliest), assessment.spread, (*assessment.doubts, late))
    return assessment


def _ladder(estimator: Estimator, repeats: list[Repeat]) -> tuple[tuple[float, float], ...]:
    if not (levels := estimator.levels) or not estimator.descents:
        return ()
    heights, weights = np.linspace(0, 1, 25).tolist(), [each.population for each in repeats]
    rates = np.average([[each.rate_at(height) for height in heights] for each in estimator.descents], 0, weights)
    return tuple(zip(map(levels.noise, heights), rates.tolist(), strict=True))


def _samples(estimator: Estimator, repeats: list[Repeat]) -> tuple[Sample, ...]:
    noise = estimator.levels.noise(estimator.check[0]) if estimator.levels and repeats else 1.0
    pooled: dict[float, Sample] = {}
    for own in (estimator.pilot, *estimator.samples, *(Sample(noise, each.shots, each.failures) for each in repeats)):
        _, shots, failures = pooled.get(own.noise, (0, 0, 0))
        pooled[own.noise] = Sample(own.noise, shots + own.shots, failures + own.failures)
    return tuple(sorted(each for each in pooled.values() if each.shots))


def _as_error_models(oracle: FailureOracle, sets: FaultSets) -> tuple[stim.DetectorErrorModel, ...]:
    """Fewest faults first, and then likeliest. Each also holds the errors that are likelier than not, unless absent."""
    events, likely = sets.as_matrix(len(oracle.means)), np.flatnonzero(oracle.priors > 0.5)
    events.data %= 2
    events.eliminate_zeros()
    distinct = {tuple(row.tolist()) for row in np.split(events.indices, events.indptr[1:-1])[: sets.size]}
    lightest = sorted(distinct, key=lambda each: (len(each), -np.log(oracle.means[list(each)]).sum(), each))[:_LIGHTEST]
    return tuple(
        stim.DetectorErrorModel("\n".join(_line(oracle, i) for i in np.setxor1d(each, likely).astype(int)))
        for each in lightest
    )


def _line(oracle: FailureOracle, mechanism: int) -> str:
    rows = oracle.effects.indices[oracle.effects.indptr[mechanism] : oracle.effects.indptr[mechanism + 1]]
    targets = (f"D{row}" if row < oracle.detectors else f"L{row - oracle.detectors}" for row in rows)
    return f"error({oracle.priors[mechanism]:.9g}) {' '.join(targets)}"
