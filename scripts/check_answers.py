"""Decodes small random models on every route, and compares the answers and their confidence with brute force."""

import collections
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import cyclopts
import numpy as np
import scipy.special
import stim
from random_models import (
    SHAPES,
    SPREADS,
    Shape,
    Spread,
    class_logs,
    listed_priors,
    random_priors,
    random_run,
    small_model,
)

import qptorch

app = cyclopts.App(help=__doc__)
SURE, DOUBTFUL = 5, 0.6  # a confidence above the first must never meet a posterior below the second
HOPELESS = 1e-4  # a posterior below this makes an answer wrong, whatever its confidence
ROUNDING = 0.05  # nats; matching counts in ticks
Counts = collections.Counter[str]
# Each counts a fault. The other counts say how much was checked.
FAULTS = "sure and wrong", "sure of a tie", "hopeless", "routes differ", "bad correction", "silently worse in windows"


def judged(dem: stim.DetectorErrorModel, result: qptorch.Result, sums: np.ndarray, peaks: np.ndarray) -> Counts:
    """`sums` and `peaks` are [shots, classes]: the log chance of each class, and of its likeliest error."""
    confidence, shots = np.asarray(result.confidence), np.arange(len(sums))
    ours = np.asarray(result.predictions) @ (1 << np.arange(dem.num_observables))
    posterior = scipy.special.softmax(sums, axis=1)[shots, ours]
    is_tied = (peaks > peaks.max(1, keepdims=True) - 1e-9).sum(1) > 1
    return Counts(
        {
            "syndromes": len(shots),
            "sure and wrong": int(((confidence > SURE) & (posterior < DOUBTFUL)).sum()),
            "sure of a tie": int((is_tied & (confidence > ROUNDING)).sum()),
            "hopeless": int((posterior < HOPELESS).sum()),
        }
    )


def compared(decoder: qptorch.Decoder, shots: np.ndarray, result: qptorch.Result, **told: Any) -> Counts:
    """The corrections must give the syndromes and the predictions, and the plain and packed calls the same."""
    packed = np.packbits(shots, axis=1, bitorder="little")
    others = decoder.decode_batch(shots, **told), decoder.decode_batch(packed, bit_packed_shots=True, **told)
    corrections, model = np.asarray(result.corrections).astype(int), decoder.model
    effects = (corrections @ each.to_dense().numpy().T % 2 for each in (model.check_matrix, model.observable_matrix))
    return Counts(
        {
            "routes differ": sum(_differing(each, result.predictions) for each in others),
            "bad correction": sum(map(_differing, effects, (shots, result.predictions))),
        }
    )


def check_small(rng: np.random.Generator, shape: Shape, spread: Spread, **options: Any) -> Counts:
    """Every possible syndrome, under the model's priors and under others that are given with the shots."""
    dem, counts = small_model(rng, shape, spread), Counts()
    decoder, own = qptorch.Decoder(dem, threads=1, **options), listed_priors(dem)
    syndromes = np.arange(1 << dem.num_detectors)[:, None] >> np.arange(dem.num_detectors) & 1 == 1
    for priors in own, random_priors(rng, spread, len(own)):
        sums, peaks = (class_logs(dem, priors, None, join) for join in (np.logaddexp, np.maximum))
        shots = syndromes[is_possible := np.isfinite(sums).any(1)]
        told: dict[str, Any] = {} if priors is own else {"error_probabilities": np.tile(priors, (len(shots), 1))}
        result = decoder.decode_detailed(shots, **told)
        counts.update(judged(dem, result, sums[is_possible], peaks[is_possible]))
        counts.update(compared(decoder, shots, result, **told))
    return counts


def check_run(rng: np.random.Generator, shape: Shape, spread: Spread, shots: int, **options: Any) -> Counts:
    """Sampled shots of a long run: whole and in windows, folded and flattened, in a batch and as a stream."""
    (dem, distance), counts = random_run(rng, shape, spread), Counts()
    detections, flips, _ = dem.compile_sampler(seed=int(rng.integers(1 << 31))).sample(shots)
    window = int(rng.integers(2 * distance, 3 * distance + 1))
    failed, was_warned = [], False
    in_windows = {**options, "window": window, "stride": int(rng.integers(1, window // 2 + 1))}
    for settings in options, in_windows:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            folded, flat = (qptorch.Decoder(each, threads=1, **settings) for each in (dem, dem.flattened()))
            failed.append(np.asarray(folded.decode_batch(detections) != flips).any(1))
        was_warned = any("too short" in str(each.message) for each in said)
        result = folded.decode_detailed(few := detections[:48])
        counts.update(compared(folded, few, result))
        others = [flat.decode_batch(few), _streamed(folded, few, rng)]
        counts["routes differ"] += sum(_differing(each, result.predictions) for each in others)
        if not was_warned:
            counts.update(_judged_sample(dem, folded, detections, None))
            counts.update(_judged_sample(dem, folded, detections, rng))
    more, fewer = (failed[1] & ~failed[0]).sum(), (failed[0] & ~failed[1]).sum()
    is_worse = more - fewer > 3 * np.sqrt(failed[0].sum() + failed[1].sum())
    counts.update({"runs": 1, "warned": was_warned, "worse in windows": int(is_worse)})
    counts["silently worse in windows"] += int(is_worse and not was_warned)
    return counts


def _judged_sample(
    dem: stim.DetectorErrorModel, decoder: qptorch.Decoder, detections: np.ndarray, rng: np.random.Generator | None
) -> Counts:
    """The shots with most detections. With `rng`, each shot has priors of its own, near the model's."""
    shots, priors = detections[np.argsort(-detections.sum(1), kind="stable")[:16]], listed_priors(dem)
    if rng:
        priors = np.where(priors < 0.1, priors * 3 ** rng.uniform(-1, 1, (len(shots), len(priors))), priors)
    result = decoder.decode_detailed(shots, error_probabilities=priors if rng else None)
    return judged(dem, result, *(class_logs(dem, priors, shots, join) for join in (np.logaddexp, np.maximum)))


def _streamed(decoder: qptorch.Decoder, detections: np.ndarray, rng: np.random.Generator) -> Any:
    stream = decoder.stream(len(detections))
    while not stream.finished:
        update = stream.push(detections[:, stream.detectors_of_next(int(rng.integers(1, 12)))])
    return update.predictions


def _differing(first: Any, second: Any) -> int:
    return int((np.asarray(first) != np.asarray(second)).any(1).sum())


def checked(check: Callable[..., Counts], seeds: range, **options: Any) -> Iterator[tuple[str, Counts]]:
    """Each seed's model by name, and its counts. The seeds take the shapes and the spreads in turn."""
    for seed in seeds:
        shape, spread = SHAPES[seed % len(SHAPES)], SPREADS[seed % len(SPREADS)]
        yield (
            f"{check.__name__} {seed}: {shape}, {spread}",
            check(np.random.default_rng(seed), shape, spread, **options),
        )


@app.default
def main(*, small: int = 3000, runs: int = 600, shots: int = 5000, seed: int = 0, backend: str = "auto") -> int:
    """Checks so many small models and so many runs. It lists each model with a fault, and fails if there is one."""
    faults = 0
    for check, models, options in (check_small, small, {}), (check_run, runs, {"shots": shots}):
        total = Counts()
        for name, counts in checked(check, range(seed, seed + models), backend=backend, **options):
            total.update(counts)
            if found := {fault: counts[fault] for fault in FAULTS if counts[fault]}:
                print(name, found, flush=True)
        print(dict(total))
        faults += sum(total[fault] for fault in FAULTS)
    return int(faults > 0)


if __name__ == "__main__":
    raise SystemExit(app())
