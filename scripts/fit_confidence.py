"""Fits the weights of the tiered solver's confidence on simulated shots, and checks them on fresh ones."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import cyclopts
import numpy as np
import scipy.optimize
import scipy.special
import stim
import tomli_w

import qptorch
from qptorch.base.statistics import wilson_interval
from qptorch.bench.memories import css_colour_code, stim_memory
from qptorch.files.atomic import write_text
from qptorch.physics.wild import WILD_KINDS, wild_burst
from qptorch.plots.canvas import canvas
from qptorch.solvers import confidence
from qptorch.solvers.interface import Outcome, Problem
from qptorch.solvers.kernels.interface import Evidence
from qptorch.solvers.settings import TieredSettings
from qptorch.solvers.tiered import TieredSolver

app = cyclopts.App(help=__doc__)
WEIGHTS = Path(confidence.__file__).with_suffix(".toml")
BINS = np.array([0, 1, 2, 3, 4.5, 6, 7.5, 9, np.inf])
SHOTS_PER_BURST = 200
Batches = Iterator[tuple[qptorch.Decoder, Any]]  # each with its detections and observables


def quiet(runs: list[tuple[stim.Circuit, int]], seed: int, share: float, **options: Any) -> Batches:
    for circuit, shots in runs:
        decoder = qptorch.Decoder(
            circuit if "window" in options else circuit.detector_error_model(), "static", threads=1, **options
        )
        sampler = circuit.compile_detector_sampler(seed=seed)
        yield decoder, sampler.sample(int(shots * share), separate_observables=True)


def sensed(
    runs: list[tuple[stim.Circuit, int]], seed: int, share: float, name: str = "adaptive", **options: Any
) -> Batches:
    for circuit, shots in runs:
        decoder = qptorch.Decoder(circuit, name, threads=1, **options)
        model = decoder.model
        for index in range(1000 * seed, 1000 * seed + int(shots * share) // SHOTS_PER_BURST):
            field = wild_burst(WILD_KINDS[index % len(WILD_KINDS)], index, model.t_us, model.xy_mm)
            yield decoder, qptorch.sample(model, field, shots=SHOTS_PER_BURST, seed=index)


def families(with_windows: bool) -> dict[str, Callable[..., Batches]]:
    """Windows only join the confidences of their parts, so they are checked and not fitted."""
    rotated, xyz = (
        functools.partial(stim_memory, task) for task in ("surface_code:rotated_memory_x", "color_code:memory_xyz")
    )
    bicycle, long_run = qptorch.bicycle_code, qptorch.surface_code(5, cycles=30, noise=0.001)
    surface = [(rotated(5, 0.002), 400_000), (rotated(5, 0.006), 30_000), (rotated(7, 0.004), 100_000)]
    surface += [
        (rotated(11, 0.006), 15_000),
        (qptorch.surface_code(5, cycles=5, noise=0.003, noise_model="si1000"), 50_000),
    ]
    colour = [
        (css_colour_code(5, 0.002), 60_000),
        (css_colour_code(7, 0.003), 50_000),
        (css_colour_code(9, 0.003), 30_000),
    ]
    bicycles = [
        (bicycle(cycles=6, noise=0.002, noise_model="si1000"), 50_000),
        (bicycle("144,12,12", cycles=6, noise=0.005), 10_000),
    ]
    named: dict[str, Callable[..., Batches]] = {
        "surface": functools.partial(quiet, surface),
        "repetition": functools.partial(quiet, [(stim_memory("repetition_code:memory", 9, 0.025), 100_000)]),
        "colour": functools.partial(
            quiet, [*colour, (xyz(3, 0.002), 60_000), (xyz(5, 0.002), 30_000), (xyz(7, 0.002), 40_000)]
        ),
        "bicycle": functools.partial(quiet, bicycles),
        "sensed bursts": functools.partial(sensed, [(long_run, 16_000), (bicycle(cycles=12, noise=0.001), 4_000)]),
    }
    if not with_windows:
        return named
    windowed = [(rotated(5, 0.004, 25), 20_000), (bicycle(cycles=12, noise=0.003), 6_000)]
    return named | {
        "windows of 8, stride 3": functools.partial(quiet, windowed, window=8, stride=3),
        "sensed bursts, streamed": functools.partial(sensed, [(long_run, 6_000)], name="adaptive-stream"),
    }


def decoded(batches: Batches) -> tuple[np.ndarray, np.ndarray]:
    """Each shot's confidence, and whether it failed."""
    parts = []
    for decoder, (detections, observables) in batches:
        result = decoder.decode_detailed(detections, corrections=False, density=False)
        parts.append((np.asarray(result.confidence), np.asarray(result.predictions != observables).any(1)))
    sure, failed = map(np.concatenate, zip(*parts, strict=True))
    return sure, failed


class Recording(TieredSolver):
    """Unfused, it weighs each shot once and in order, and gives the same results."""

    def __init__(self) -> None:
        super().__init__(TieredSettings(), fuses=False)
        self.evidence: list[Any] = []

    def compile(self, problem: Problem) -> Any:
        tiers = super().compile(problem)

        def solve(*inputs: Any) -> Outcome:
            self.evidence.append((outcome := tiers(*inputs)).evidence)
            return outcome

        return solve


def logistic_weights(features: dict[str, np.ndarray], failed: np.ndarray) -> dict[str, float]:
    signed = np.stack(list(features.values()), 1).astype(float) * np.where(failed, -1, 1)[:, None]
    fit = scipy.optimize.minimize(
        lambda weights: (np.logaddexp(0, -signed @ weights).sum(), -scipy.special.expit(-signed @ weights) @ signed),
        np.zeros(len(features)),
        jac=True,
    )
    return dict(zip(features, fit.x.round(3).tolist(), strict=True))


@app.command
def fit(*, seed: int = 1, share: float = 1, out: Path = WEIGHTS) -> None:
    """A logistic regression for each route through the tiers. `share` scales the numbers of shots."""
    solver = Recording()
    failed = np.concatenate([decoded(family(seed, share, solver=solver))[1] for family in families(False).values()])
    evidence = Evidence(*np.concatenate(solver.evidence, axis=1))
    routes = confidence.features_of(evidence).items()
    weights = {route: logistic_weights(features, failed[took]) for route, (took, features) in routes}
    note = f"# From scripts/fit_confidence.py, on {len(failed):,} shots with {failed.sum():,} failures.\n"
    write_text(out, note + tomli_w.dumps(weights))


@app.command
def check(*, seed: int = 2, share: float = 1, out: Path = Path("reliability.png")) -> None:
    """Prints failures beside those that the confidence foretells, and draws the one against the other."""
    with canvas(out, 1, 1, (6.5, 4.2)) as (_, ((axis,),)):
        for name, family in families(True).items():
            sure, failed = decoded(family(seed, share))
            bins, foretold = np.digitize(sure, BINS) - 1, scipy.special.expit(-sure)
            shots, failures, promised = (np.bincount(bins, each, len(BINS) - 1) for each in (None, failed, foretold))
            cells = [
                f"{failures[part].sum():.0f} ({promised[part].sum():.1f})" for part in np.split(range(8), [1, 3, 5, 7])
            ]
            print(f"| {name} | {len(sure):,} | {' | '.join(cells)} |", flush=True)
            seen = failures > 0
            rates, bounds = failures[seen] / shots[seen], list(map(wilson_interval, failures[seen], shots[seen]))
            spans = np.abs(np.transpose(bounds) - rates)
            axis.errorbar(promised[seen] / shots[seen], rates, spans, marker="o", ms=3, lw=1, capsize=2, label=name)
        axis.axline((0.1, 0.1), (0.5, 0.5), color="black", lw=0.7)
        axis.set(xscale="log", yscale="log", xlabel="failure rate that the confidence foretells")
        axis.set(ylabel="measured failure rate (95% interval)")
        axis.legend(fontsize=8)


if __name__ == "__main__":
    app()
