"""Learns a chip from its recordings: calibration, then networks that are trained through the solver."""

import math
import warnings
from collections.abc import Iterator

import numpy as np
import stim
import torch

from qptorch.base.errors import InputError
from qptorch.circuits.model.fault_model import faults_of, folded_of, with_error_model
from qptorch.decoding.recipe import default_decoder
from qptorch.recordings.calibration import calibrate
from qptorch.sensors.learned.background import Experiment
from qptorch.sensors.learned.checkpoint import Checkpoint
from qptorch.sensors.learned.layout import Layout
from qptorch.sensors.learned.network import Shape, SyndromeNetwork
from qptorch.training.job import Job
from qptorch.training.loop import Budget
from qptorch.training.recorded_lesson import SOLVER, recorded_lesson, steps_in_a_pass
from qptorch.training.report import LabelledShots, Scores, TrainingReport

LEAST_SHOTS, _LEAST_OF_EACH = 500, 100
_HELD_OUT_SHARE, _MOST_HELD_OUT = 0.15, 6000
# A label is one bit, so a network soon learns its shots by heart. Several short trainings beat a long one.
_NETWORKS, _PASSES, _MINUTES = 4, 3, 15
_LEAST_LEAD = 2.0  # standard deviations
_MISFIT_LEAD = 3.0  # of a constant answer over the start, past which the observables cannot be these shots'
_NOISY_RATE = 0.1  # of failures, from which `deep` gains about 1% on `tiered`
_QUBIT_WIDTH, _COARSE_WIDTH, _CHIP_WIDTH = 16, 16, 64


def learn_chip(recordings: list[LabelledShots], job: Job) -> tuple[Checkpoint, TrainingReport]:
    _require_enough(recordings)
    shots, held_out = _split(recordings, job.seed)
    error_models = list(map(_calibrated, shots))
    shots, held_out_calibrated = (_with_models(each, error_models) for each in (shots, held_out))
    layout, start = Layout.of([faults_of(each.model) for each in shots], True), default_decoder(shots[0].model)

    solver, before = "tiered", Scores.of(held_out_calibrated, start, **job.hardware)
    _require_their_observables(before, held_out)
    if before.failed.mean() > _NOISY_RATE:
        solver, before = "deep", Scores.of(held_out_calibrated, start, solver="deep", **job.hardware)

    with job.seeded():
        networks = [SyndromeNetwork(_shape(shots[0], layout)).to(job.device) for _ in range(_NETWORKS)]
    lesson = recorded_lesson(networks, layout, shots, held_out_calibrated, job.seed, job.threads)
    usual = Budget(_PASSES * steps_in_a_pass([len(each.detections) for each in shots]), 60 * _MINUTES)
    loop = job.run(lesson, usual, _content(recordings))

    checkpoint = Checkpoint(networks, layout, SOLVER, _experiments(shots, error_models))
    with warnings.catch_warnings(action="ignore"):  # of a starting error model, which the checkpoint's replaces
        after = Scores.of_checkpoint(held_out, checkpoint, **job.hardware)
        if not (kept := after.lead_over(before.failed) >= _LEAST_LEAD):
            from_all = _experiments(shots, list(map(_calibrated, recordings)))
            checkpoint = Checkpoint([], layout, {"base": solver}, from_all)
    counts = len(before.failed), int(after.failed.sum()), int(before.failed.sum())
    report = TrainingReport(*counts, start + " --solver deep" * (solver == "deep"), kept, loop.curve, loop.first_step)
    return checkpoint._replace(confidence=(after if kept else before).confidence_map()), report


def _require_enough(recordings: list[LabelledShots]) -> None:
    counts, runs = [len(each.detections) for each in recordings], [folded_of(each.model).short for each in recordings]
    if sum(counts) < LEAST_SHOTS or min(counts) < _LEAST_OF_EACH:
        needs = f"{LEAST_SHOTS}" + f" in all and {_LEAST_OF_EACH} of each circuit" * (len(counts) > 1)
        too_few = sum(counts) if sum(counts) < LEAST_SHOTS else min(counts)
        raise InputError(f"{too_few} shots are too few to train on; it takes {needs}, and tens of thousands to gain")
    longest = Layout.of([max(runs, key=lambda run: run.num_cycles)], True)
    for number, run in enumerate(runs, 1):
        has_others = run.num_observables != runs[0].num_observables
        if misfit := longest.misfit(run) or "it has other observables" * has_others:
            raise InputError(f"circuit {number} is of another chip or code than the longest one: {misfit}")


def _split(recordings: list[LabelledShots], seed: int) -> tuple[list[LabelledShots], list[LabelledShots]]:
    """At random, as chips drift. Each part stays in recorded order, in which calibration looks for bursts."""
    share = min(_HELD_OUT_SHARE, _MOST_HELD_OUT / sum(len(each.detections) for each in recordings))
    rng, parts = np.random.default_rng([seed, 0]), []
    for model, *bits in recordings:
        is_held = torch.from_numpy(rng.permutation(len(bits[0])) < math.ceil(share * len(bits[0])))
        parts.append([LabelledShots(model, *(each[chosen] for each in bits)) for chosen in (~is_held, is_held)])
    return [own for own, _ in parts], [own for _, own in parts]


def _calibrated(shots: LabelledShots) -> stim.DetectorErrorModel:
    circuit, start, _ = folded_of(shots.model).origin
    assert circuit is not None
    return calibrate(circuit, shots.detections, dem=start)


def _with_models(shots: list[LabelledShots], dems: list[stim.DetectorErrorModel]) -> list[LabelledShots]:
    return [each._replace(model=with_error_model(each.model, dem)) for each, dem in zip(shots, dems, strict=True)]


def _experiments(shots: list[LabelledShots], dems: list[stim.DetectorErrorModel]) -> list[Experiment]:
    return [Experiment.of(faults_of(each.model), dem) for each, dem in zip(shots, dems, strict=True)]


def _require_their_observables(start: Scores, held_out: list[LabelledShots]) -> None:
    """A network would learn to ignore the detections, and that would pass for a gain."""
    flips = [each.observables.numpy() for each in held_out]
    constant = np.concatenate([(own != (own.mean(0) > 0.5)).any(1) for own in flips])
    if start.lead_over(constant) < -_MISFIT_LEAD:
        raise InputError(
            f"the observables do not go with the detections: decoding fails {start.failed.mean():.0%} of the shots, "
            f"and a constant answer {constant.mean():.0%}; check that they are in the same order, and not inverted"
        )


def _shape(shots: LabelledShots, layout: Layout) -> Shape:
    faults = faults_of(shots.model)
    return Shape(
        qubit_width=_QUBIT_WIDTH * faults.can_be_struck,
        coarse_width=_COARSE_WIDTH * faults.can_be_struck,
        chip_width=_CHIP_WIDTH,
        slots=len(layout.slots),
        qubits=len(layout.qubits) * bool(faults.durations_us),
        mechanism_types=len(layout.types),
    )


def _content(recordings: list[LabelledShots]) -> Iterator[bytes]:
    for model, *bits in recordings:
        yield str(folded_of(model).origin[:2]).encode()
        yield from (np.packbits(each.numpy()).tobytes() for each in bits)
