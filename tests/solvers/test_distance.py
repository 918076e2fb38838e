"""Less than half of a logical error must be corrected, and small models must be decoded nearly as well as can be."""

import functools

import numpy as np
import pymatching
import pytest
import scipy.sparse
import scipy.special
import stim
from problems import SHARED, failures, needs_native, needs_shared, noisy_circuit, parity

import qptorch
from qptorch import Decoder, FaultModel, Solver
from qptorch.circuits.model.fault_model import faults_of

CODES = {
    "repetition": lambda: noisy_circuit("repetition_code:memory", 15, 36, 0.001),
    "surface": lambda: noisy_circuit(distance=9, rounds=16, p=0.001),
    "large surface": lambda: noisy_circuit(distance=17, rounds=3, p=0.001),
    "small surface": lambda: noisy_circuit(distance=7, rounds=3, p=0.001),
    "colour": lambda: noisy_circuit("color_code:memory_xyz", 9, 6, 0.001),
    "bicycle": lambda: qptorch.bicycle_code("144,12,12", cycles=5, noise=0.001),
}
# A window keeps the distance only if what it holds back is about as long.
WINDOWS = {"repetition": 17, "surface": 11, "colour": 4, "bicycle": 4}
SEARCH_OFF = {"base": "tiered", "doubt": 0}


def light_logical_errors(model, rng, count=8):
    """Within two cycles, so that a window holds them. The observable is one more check, for PyMatching or for OSD."""
    effects = faults_of(model).effects[: model.num_detectors + 1].tocsc()
    is_near, odd = (
        np.isin(faults_of(model).first_cycles, (1, 2)),
        np.eye(1, effects.shape[0], model.num_detectors, bool),
    )
    edges = np.flatnonzero(is_near & (np.diff(effects.indptr) <= 2))
    peer = pymatching.Matching.from_check_matrix
    try:
        found = [peer(effects[:, edges], rng.uniform(1, 1.02, len(edges))).decode(odd[0]) for _ in range(count)]
    except ValueError:  # not a graph
        edges = np.flatnonzero(is_near & (np.diff(effects[:-1].indptr) <= 4))
        priors = 0.02 * np.exp(rng.normal(0, 0.25, (count, len(edges))))
        solver = Solver(effects[:, edges], solver={"base": "strong", "reach": 30})
        found = solver.decode_batch(odd.repeat(count, 0), priors).numpy()
    return [edges[each == 1] for each in found]


@functools.cache
def halves(code, shots=300):
    """Unbroken and scattered parts, each likelier than the rest of its logical error, that PyMatching corrects."""
    model, rng = FaultModel.from_stim_circuit(CODES[code]()), np.random.default_rng(0)
    logicals, costs = light_logical_errors(model, rng), -model.priors().logit().numpy()
    most, errors = (min(map(len, logicals)) - 1) // 2, scipy.sparse.lil_array((shots, model.num_mechanisms), dtype=int)
    for shot in range(shots):
        whole, size = logicals[shot % len(logicals)], most - (shot % 3 == 0)
        part = np.roll(whole, shot)[:size] if shot % 5 == 0 else rng.choice(whole, size, replace=False)
        errors[shot, part] = 2 * costs[part].sum() < costs[whole].sum()
    flips = (errors.tocsr() @ faults_of(model).effects.T).toarray() % 2 == 1
    if "surface" in code:
        peer = pymatching.Matching.from_stim_circuit(CODES[code]())
        flips = flips[peer.decode_batch(flips[:, :-1])[:, 0] == flips[:, -1]]
    assert flips.any(1).sum() > 0.7 * shots
    return model, flips[:, : model.num_detectors], flips[:, model.num_detectors :]


@needs_native
@pytest.mark.parametrize("code", [*WINDOWS, "large surface"])
def test_parts_of_light_logical_errors_are_corrected_whole_and_in_windows(code):
    model, *shots = halves(code)
    assert failures(Decoder(model, "static"), *shots) == 0
    assert code not in WINDOWS or failures(Decoder(model, "static", window=WINDOWS[code], stride=2), *shots) == 0


@needs_native
def test_those_parts_need_the_search_off_a_graph():
    model, *shots = halves("bicycle")
    assert failures(Decoder(model, "static", solver=SEARCH_OFF), *shots) > 0


def silent_chains(model, count):
    """Five faults of the first cycle that fire three detectors at most, as each meets those before it."""
    effects, rng, found = faults_of(model).effects, np.random.default_rng(0), {}
    near = effects[:, (faults_of(model).first_cycles == 0) & (model.priors().numpy() > 1e-3)].toarray().T == 1
    checks = near[:, : model.num_detectors]
    near, checks = near[checks.sum(1) == 3], checks[checks.sum(1) == 3]
    for _ in range(count):
        chain = [rng.integers(len(near))]
        while len(chain) < 5:
            overlaps = checks[:, np.bitwise_xor.reduce(checks[chain])].sum(1) + rng.random(len(near))
            overlaps[chain] = 0
            chain.append(overlaps.argmax())
        if np.bitwise_xor.reduce(checks[chain]).sum() <= 3:
            found[frozenset(chain)] = np.bitwise_xor.reduce(near[chain])
    return np.split(np.array(list(found.values())), [model.num_detectors], axis=1)


@needs_native
@pytest.mark.parametrize("solver", ["tiered", "deep"])
def test_five_faults_that_nearly_close_a_loop_are_corrected(solver):
    model = FaultModel.from_stim_circuit(CODES["bicycle"]())
    detections, flips = silent_chains(model, 3000)
    assert len(flips) > 100 and failures(Decoder(model, "static", solver=solver), detections, flips) == 0


@needs_native
@needs_shared
def test_the_five_faults_that_splitting_found_on_ibms_circuit_are_corrected():
    text = (SHARED / "external/bb_ibm/bb144_p0.004.stim").read_text().replace("(0.004)", "(0.001)")
    decoder = Decoder(stim.Circuit(text).detector_error_model(), solver="deep")
    fired = np.isin(np.arange(decoder.model.num_detectors), [18, 41, 55])
    assert np.flatnonzero(decoder.decode(fired)).tolist() == [6, 7, 8, 9, 10, 11]


def test_the_portable_path_keeps_a_graphs_distance():
    model, detections, observables = halves("small surface")
    assert failures(Decoder(model, "static", backend="torch"), detections[:60], observables[:60]) == 0


@needs_native
@needs_shared
@pytest.mark.parametrize("name", ["rotated11", "rotated15"])
def test_the_reference_halves_are_corrected(name):
    folder = SHARED / "cases/halves" / name
    model = FaultModel.from_detector_error_model(stim.Circuit.from_file(folder / "circuit.stim").detector_error_model())
    fired = stim.read_shot_data_file(path=folder / "detections.hits", format="hits", num_detectors=model.num_detectors)
    flips = stim.read_shot_data_file(path=folder / "observables.01", format="01", num_observables=1)
    assert [failures(Decoder(model, solver=solver), fired, flips) for solver in ("tiered", "deep")] == [0, 0]


@needs_native
def test_a_torus_whose_observables_lie_on_no_boundary_keeps_its_distance():
    size, rng = 11, np.random.default_rng(0)
    lines = [
        f"error(0.01) D{x * size + y} D{(x + dx) % size * size + (y + dy) % size}" + f" L{dy}" * (x * dx + y * dy == 4)
        for x, y, (dx, dy) in ((x, y, step) for x in range(size) for y in range(size) for step in ((1, 0), (0, 1)))
    ]
    decoder = Decoder(stim.DetectorErrorModel("\n".join(lines)))
    effects, detectors = faults_of(decoder.model).effects.tocsr(), size * size
    errors = np.zeros((200, effects.shape[1]), int)
    for shot, error in enumerate(errors):
        ring = np.arange(detectors).reshape(size, size).take(rng.integers(size), shot % 2)
        error[rng.choice(np.flatnonzero(effects[ring].sum(0) == 2), size // 2, replace=False)] = 1
    flips = (effects @ errors.T).T % 2 == 1
    result = decoder.decode_detailed(flips[:, :detectors])
    assert (result.predictions == flips[:, detectors:]).all() and flips[:, detectors:].any()
    assert 0 < result.confidence.max() < np.log(99) * 1.5  # one more fault would explain each shot


def class_probabilities(model):
    """[classes, syndromes], exactly."""
    effects = faults_of(model).effects
    chances, states = np.eye(1, 1 << effects.shape[0])[0], np.arange(1 << effects.shape[0])
    for mask, prior in zip((1 << np.arange(effects.shape[0])) @ effects, model.priors().numpy(), strict=True):
        chances = (1 - prior) * chances + prior * chances[states ^ mask]
    return chances.reshape(1 << model.num_observables, -1)


def random_model(seed=3, detectors=12, errors=60):
    rng = np.random.default_rng(seed)
    flipped = ([f"D{i}" for i in rng.choice(detectors, rng.integers(2, 5), replace=False)] for _ in range(errors))
    lines = (
        f"error({rng.uniform(0.002, 0.04)}) {' '.join(each)}" + f" L{i % 2}" * (i % 3 == 0)
        for i, each in enumerate(flipped)
    )
    return stim.DetectorErrorModel("\n".join(lines))


SMALL = {
    "surface": lambda: noisy_circuit(rounds=2, p=0.01).detector_error_model(),
    "colour": lambda: noisy_circuit("color_code:memory_xyz", rounds=4, p=0.006).detector_error_model(),
    "random": random_model,
}


@needs_native
@pytest.mark.parametrize("name", SMALL)
def test_small_models_are_decoded_nearly_as_maximum_likelihood_does_and_only_with_the_search(name):
    dem = SMALL[name]()
    model, shots = FaultModel.from_detector_error_model(dem), dem.compile_sampler(seed=1).sample(40_000)[0]
    detections, counts = np.unique(shots, axis=0, return_counts=True)
    posteriors = class_probabilities(model)[:, detections @ (1 << np.arange(model.num_detectors))]
    posteriors /= posteriors.sum(0)

    def excess(solver, searches=True):
        """The share by which the expected failures exceed the fewest that any decoder can expect."""
        result = Decoder(model, solver=solver).decode_detailed(detections)
        assert (parity(model.check_matrix, result.corrections).numpy() == detections).all()
        classes, confidence = result.predictions.numpy() @ (1 << np.arange(model.num_observables)), result.confidence
        wrong, sure = 1 - posteriors[classes, np.arange(len(counts))], counts * (confidence.numpy() > 6)
        assert sure @ wrong <= 3 * sure @ scipy.special.expit(-confidence.numpy()) or not searches
        return counts @ wrong / (counts @ (1 - posteriors.max(0))) - 1

    tiered, deep, unsearched = excess("tiered"), excess("deep"), excess(SEARCH_OFF, searches=False)
    assert tiered < min(0.03, 0.7 * unsearched) and deep < min(0.015, unsearched / 2)
