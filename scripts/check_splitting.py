"""How often `failure_rate` holds a known answer, and its estimates for Stim's rotated memories."""

import json
import time
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

import cyclopts
import numpy as np
import scipy.special
import sinter
import stim

import qptorch
from qptorch.base.statistics import Estimate, wilson_interval
from qptorch.bench.memories import css_colour_code, stim_memory
from qptorch.bench.votes import exact_rate, votes
from qptorch.circuits.parsing.error_models import listed_errors
from qptorch.plots.canvas import canvas
from qptorch.plots.rates import RATE_LABEL, add_legend, draw_curve
from qptorch.rare import estimator

app = cyclopts.App(help=__doc__)
UNEVEN = np.random.default_rng(0).uniform(0.3, 3, 17)
MODELS = {
    "11 uneven bits": [1e-3 * UNEVEN[:11]],
    "17 uneven bits": [6e-3 * UNEVEN],
    "two ways: 15 bits, and 3 with rare faults": [7e-3 * UNEVEN[:15], 1e-6 * UNEVEN[:3]],
    "two ways: 15 bits, and 7 alike": [1e-2 * UNEVEN[:15], 4e-4 * UNEVEN[:7]],
}
_PAIRED_CYCLES = 4  # faults further apart than a distance-3 logical error is long are corrected one by one


def count_coverage(
    name: str, model: qptorch.FaultModel, exact: float, seeds: int, *decoder: Any, **options: Any
) -> None:
    warnings.simplefilter("ignore")
    found = [qptorch.failure_rate(model, *decoder, seed=seed, **options) for seed in range(seeds)]
    held, doubted = sum(each.low <= exact <= each.high for each in found), sum(not each.trusted for each in found)
    ratio, decodes = np.mean([(each.rate / exact, each.decodes) for each in found], axis=0)
    print(
        f"{name}: {exact:.3g}, held {held}, doubted {doubted}, mean ratio {ratio:.3f}, {decodes:,.0f} decodes",
        flush=True,
    )


def pair_rate(decoder: qptorch.Decoder) -> float:
    """The sum over all failing pairs of nearby faults, which is a distance-3 memory's rate at low noise."""
    model, rate = decoder.model, 0.0
    detections, flips = (
        np.packbits(each.to_dense().bool().numpy().T, axis=1, bitorder="little")
        for each in (model.check_matrix, model.observable_matrix)
    )
    priors = model.priors(parity=True).numpy()
    for gap in range(1, _PAIRED_CYCLES * model.num_mechanisms // model.num_cycles):  # mechanisms are ordered by cycle
        shots = detections[gap:] ^ detections[:-gap]
        predicted = decoder.decode_batch(shots, bit_packed_shots=True, bit_packed_predictions=True).numpy()
        rate += (priors[gap:] * priors[:-gap]) @ (predicted != flips[gap:] ^ flips[:-gap]).any(1)
    return rate


@app.command
def coverage(*, seeds: int = 100, decoder: str = "pymatching") -> None:
    """Repetition codes, whose rates are sums over all errors. Matching is the best decoder for them."""
    for name, codes in MODELS.items():
        model = qptorch.FaultModel.from_detector_error_model(votes(*codes))
        count_coverage(name, model, exact_rate(*codes), seeds, decoder)


@app.command
def long_runs(*, seeds: int = 100, threads: int = 1) -> None:
    """Models with hundreds of weak spots that are alike, with `static`."""
    codes = [np.full(11, 0.02), *[np.full(3, 6e-6)] * 600]
    model = qptorch.FaultModel.from_detector_error_model(votes(*codes))
    for budget in (None, 400_000):
        name = f"11 bits, and 600 codes of 3, max_decodes={budget}"
        count_coverage(name, model, exact_rate(*codes), seeds, "static", threads=threads, max_decodes=budget)
    decoder = qptorch.Decoder(stim_memory("surface_code:rotated_memory_x", 3, 1e-5, 300), "static", threads=threads)
    count_coverage("distance 3, 300 rounds, noise 1e-5", decoder.model, pair_rate(decoder), seeds, decoder)


@app.command
def agreement(*, shots: int = 200_000, threads: int | None = None) -> None:
    """Splitting, though direct sampling would do, beside Stim's shots."""
    circuits = {
        "surface, distance 5, noise 0.002": stim_memory("surface_code:rotated_memory_x", 5, 0.002),
        "colour, distance 5, noise 0.001": css_colour_code(5, 0.001),
        "[[72,12,6]], 3 cycles, noise 0.002": qptorch.bicycle_code("72,12,6", cycles=3, noise=0.002),
    }
    for name, circuit in circuits.items():
        decoder = qptorch.Decoder(circuit, "static", threads=threads)
        detections, flips = circuit.compile_detector_sampler(seed=2026).sample(shots, separate_observables=True)
        failures = int((decoder.decode_batch(detections) != flips).any(1).sum())
        low, high = wilson_interval(failures, shots)
        with mock.patch.object(estimator, "_PILOT_SHOTS", 0):
            found = qptorch.failure_rate(circuit, decoder, seed=2026)
        print(f"{name}: sampled {failures / shots:.3g} [{low:.3g}, {high:.3g}], split {found}", flush=True)


def record(circuit: stim.Circuit, decoder: str, label: dict, out: Path, population: int, **options: Any) -> None:
    """A smaller `population` gives a dear decoder its eight repeats sooner, and a wider interval."""
    started = time.monotonic()
    with mock.patch.object(estimator, "FIRST_POPULATION", population):
        found = qptorch.failure_rate(circuit, decoder, seed=2026, **options)
    line = {"decoder": decoder, **label, "estimate": [found.rate, found.low, found.high], "decodes": found.decodes}
    line |= {"seconds": round(time.monotonic() - started), "doubts": found.doubts, "stopped_by": found.stopped_by}
    with out.open("a", encoding="utf-8") as file:
        print(json.dumps(line | {"ladder": found.ladder, "lightest": list(map(str, found.lightest))}), file=file)
    print(line, [len(each) for each in found.lightest], flush=True)


@app.command
def curve(
    decoder: str,
    *distances: int,
    out: Path,
    noise: float = 0.001,
    spread: float = 2,
    population: int = estimator.FIRST_POPULATION,
    threads: int | None = None,
) -> None:
    """Adds a line of JSON to `out` for each distance."""
    options: dict = {"threads": threads} if decoder == "static" else {}
    for distance in distances:
        circuit = stim_memory("surface_code:rotated_memory_x", distance, noise)
        record(circuit, decoder, {"distance": distance}, out, population, spread=spread, **options)


@app.command
def scaled(
    path: Path, written: str, *noises: float, out: Path, spread: float = 100, population: int = 24, threads: int = 1
) -> None:
    """`deep` on a circuit file, with each noise in place of the probability that is `written` in it."""
    for noise in noises:
        circuit = stim.Circuit(path.read_text("utf-8").replace(f"({written})", f"({noise})"))
        record(circuit, "static", {"noise": noise}, out, population, solver="deep", spread=spread, threads=threads)


@app.command
def peers(lines: Path, *, circuit: Path | None = None, written: str = "") -> None:
    """The lightest sets that `curve` or `scaled` met: how many a peer corrects, and the most nats by which such a set
    is likelier than our own correction. Where that is negative, the peer was lucky.
    """
    for row in map(json.loads, lines.read_text("utf-8").splitlines()):
        if circuit:
            noisy = stim.Circuit(circuit.read_text("utf-8").replace(f"({written})", f"({row['noise']})"))
        else:
            noisy = stim_memory("surface_code:rotated_memory_x", row["distance"], 0.001)
        decoder = qptorch.Decoder(noisy.detector_error_model(), solver="deep" if circuit else None)
        shape, costs = (noisy.num_detectors, noisy.num_observables), -decoder.model.priors().logit().numpy()
        sets = [listed_errors(stim.DetectorErrorModel(text), shape) for text in row["lightest"]]
        detections, flips = np.split(np.array([each.sum(1) % 2 == 1 for each, _ in sets]), [shape[0]], axis=1)
        ours = np.asarray(decoder.decode_detailed(detections).corrections) @ costs
        leads = ours + [scipy.special.logit(chances).sum() for _, chances in sets]
        for name in ["bposd"] if circuit else ["pymatching", "pymatching-correlated"]:
            right = (peer_predictions(name, noisy, detections) == flips).all(1)
            lead = leads[right].max(initial=-np.inf)
            print(
                f"{row.get('distance') or row['noise']}: {name} corrects {right.sum()} of {len(sets)}, lead {lead:.1f}"
            )


def peer_predictions(name: str, circuit: stim.Circuit, detections: np.ndarray) -> np.ndarray:
    if name == "bposd":  # the paper's solver, which gives ldpc's corrections
        return qptorch.Decoder(circuit.detector_error_model(), solver="paper").decode_batch(detections).numpy()
    dem = circuit.detector_error_model(decompose_errors=True)
    return sinter.predict_observables(dem=dem, dets=detections, decoder=name)


@app.command
def draw(lines: Path, *, out: Path) -> None:
    """The picture of what `curve` wrote."""
    rows = [json.loads(line) for line in lines.read_text("utf-8").splitlines()]
    with canvas(out, 1, 1, (7, 4)) as (_, axes):
        for decoder in dict.fromkeys(row["decoder"] for row in rows):
            own = [row for row in rows if row["decoder"] == decoder]
            draw_curve(
                axes[0, 0], [row["distance"] for row in own], [Estimate(*row["estimate"]) for row in own], label=decoder
            )
        axes[0, 0].set(xlabel="distance", ylabel=RATE_LABEL, xticks=sorted({row["distance"] for row in rows}))
        axes[0, 0].grid(alpha=0.2)
        add_legend(axes[0, 0])


if __name__ == "__main__":
    app()
