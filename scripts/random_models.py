"""Small random error models, and the exact chance of each logical class by brute force."""

import itertools
from collections.abc import Iterable
from typing import Literal, NamedTuple, get_args

import numpy as np
import stim

# In a `paired` model, some errors are the sum of an edge from each of two graphs, as Y errors are.
Shape = Literal["graph", "hypergraph", "paired"]
Spread = Literal["even", "uneven", "tiny", "tied", "near-certain"]
SHAPES: tuple[Shape, ...] = get_args(Shape)
SPREADS: tuple[Spread, ...] = get_args(Spread)
Effect = frozenset[str]  # of Stim's targets, such as D3 and L0


def random_priors(rng: np.random.Generator, spread: Spread, shape: int | tuple[int, ...]) -> np.ndarray:
    uneven = 10 ** rng.uniform(-4, -0.8, shape)
    if spread == "near-certain":
        return np.where(rng.random(shape) < 0.3, rng.choice([0.499999, 0.5, 0.9, 1 - 1e-9, 1], shape), uneven)
    if spread == "tied":
        return rng.choice(10 ** rng.uniform(-3.5, -1.3, 2), shape)
    if spread == "tiny":
        return 10 ** rng.uniform(-25, -1, shape)
    return uneven if spread == "uneven" else rng.uniform(0.005, 0.03, shape)


def small_model(rng: np.random.Generator, shape: Shape, spread: Spread) -> stim.DetectorErrorModel:
    """Up to ten detectors, so that every syndrome can be listed. Some errors flip none of them."""
    detectors, observables = int(rng.integers(4, 11)), int(rng.integers(1, 4))

    def effects(among: Iterable[int], heaviest: int, count: int) -> list[Effect]:
        names = [f"D{each}" for each in among]
        weights = rng.integers(1, min(heaviest, len(names)) + 1, count) * (rng.random(count) > 0.03)
        return [frozenset(rng.choice(names, each, replace=False)) | _flips(rng, observables) for each in weights]

    if shape == "paired":
        first, second = (effects(range(side, detectors, 2), 2, int(rng.integers(3, 10))) for side in (0, 1))
        chosen = first + second + [a ^ b for a, b in zip(first, second, strict=False)]
    else:
        chosen = effects(range(detectors), 2 if shape == "graph" else 4, int(rng.integers(4, 3 * detectors)))
    ends = f"detector D{detectors - 1}\nlogical_observable L{observables - 1}"
    return stim.DetectorErrorModel(_errors(chosen, random_priors(rng, spread, len(chosen))) + ends)


class Run(NamedTuple):
    dem: stim.DetectorErrorModel  # with a repeat block
    distance: int  # of its errors that some detector sees


def random_run(rng: np.random.Generator, shape: Shape, spread: Spread, cycles: int = 36) -> Run:
    """Repetition codes with faulty measurements, and some errors more."""
    bits = int(rng.integers(2, 4) if shape == "paired" else rng.integers(2, 6))
    checks, chains = bits - 1, 1 + (shape == "paired")
    width = checks * chains

    def fault(*places: int, observable: int | None = None) -> Effect:
        return frozenset([f"D{each}" for each in places] + [f"L{observable}"] * (observable is not None))

    data, later = [], []
    for chain in range(chains):
        own = range(chain * checks, (chain + 1) * checks)
        is_watched = not chain or rng.random() < 0.5
        data.append([fault(own[0], observable=chain if is_watched else None), fault(own[-1])])
        data[-1] += [fault(*pair) for pair in itertools.pairwise(own)]
        later += [fault(check, check + width) for check in own]
        later += [fault(a, b + width) for a, b in itertools.pairwise(own) if rng.random() < 0.4]
    chosen = [*itertools.chain(*data), *later]
    if shape == "paired":
        chosen += [a ^ data[1][b] for a, b in zip(data[0], rng.permutation(bits), strict=True)]
    if shape == "hypergraph":
        chosen += [chosen[a] ^ chosen[b] ^ chosen[c] for a, b, c in rng.integers(len(chosen), size=(bits, 3))]
    chosen = [each for each in chosen if any(name[0] == "D" for name in each)]
    silent = f"error({10 ** rng.uniform(-6, -3)}) L0\n" * (rng.random() < 0.2)
    places = "".join(f"detector({check}, 0) D{check}\n" for check in range(width))
    body = _errors(chosen, random_priors(rng, spread, len(chosen)))
    last = _errors(flat := list(itertools.chain(*data)), random_priors(rng, spread, len(flat)))
    text = f"repeat {cycles - 1} {{\n{body}{silent}{places}shift_detectors(0, 1) {width}\n}}\n{last}{places}"
    return Run(stim.DetectorErrorModel(text), bits)


def _flips(rng: np.random.Generator, observables: int) -> Effect:
    return frozenset(f"L{each}" for each in range(observables) if rng.random() < 0.25)


def _errors(effects: list[Effect], priors: np.ndarray) -> str:
    lines = zip(priors.tolist(), dict.fromkeys(filter(None, effects)), strict=False)
    return "".join(f"error({prior!r}) {' '.join(sorted(effect))}\n" for prior, effect in lines)


def listed_priors(dem: stim.DetectorErrorModel) -> np.ndarray:
    return np.array([line.args_copy()[0] for line in dem.flattened() if line.type == "error"])


def class_logs(
    dem: stim.DetectorErrorModel, priors: np.ndarray, shots: np.ndarray | None, join: np.ufunc = np.logaddexp
) -> np.ndarray:
    """[shots, classes]: the log chance of each syndrome with each class, or with `np.maximum` of its likeliest error.

    Without `shots`, the rows are all syndromes. Detector or observable 0 is the lowest bit of such a number.
    `priors` is [errors] or [shots, errors]. Each detector is a bit of the state from its first error to its last.
    """
    errors = [line.targets_copy() for line in dem.flattened() if line.type == "error"]
    bits = [stim.target_logical_observable_id(each) for each in range(dem.num_observables)]
    bits += [stim.target_relative_detector_id(each) for each in range(dem.num_detectors) if shots is None]
    order = np.argsort([min((t.val for t in each if t.is_relative_detector_id()), default=0) for each in errors])
    last_error = {target: index for index in order for target in errors[index] if target not in bits}
    logs = np.full((1 << len(bits), 1 if shots is None else len(shots)), -np.inf)
    logs[0] = 0
    with np.errstate(divide="ignore"):
        present, absent = np.log(np.atleast_2d(priors)).T, np.log1p(-np.atleast_2d(priors)).T
    for index in order:
        for target in set(errors[index]) - set(bits):
            bits.append(target)
            logs = np.vstack([logs, logs - np.inf])
        flipped = np.arange(len(logs)) ^ sum(1 << bits.index(target) for target in errors[index])
        logs = join(logs + absent[index], logs[flipped] + present[index])
        for target in errors[index]:
            if shots is not None and last_error.get(target) == index:
                halves = logs.reshape(-1, 2, 1 << bits.index(target), len(shots))
                logs = np.where(shots[:, target.val], halves[:, 1], halves[:, 0]).reshape(-1, len(shots))
                bits.remove(target)
    return logs.T.reshape(-1, 1 << dem.num_observables)
