"""Learns a circuit's bursts from simulation, starting from the network that ships."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse
import torch

from qptorch.circuits.model.fault_model import FaultModel, faults_of, folded_of
from qptorch.circuits.shots.sampling import sampler_of
from qptorch.circuits.windowing.timeline import Timeline
from qptorch.files.versions import SHARED_WEIGHTS
from qptorch.physics.field import Field
from qptorch.sensors.adaptive.model_selection import CANDIDATE_KINDS
from qptorch.sensors.learned.checkpoint import Checkpoint
from qptorch.sensors.learned.layout import Layout
from qptorch.training.bursts import Bursts, mixture
from qptorch.training.job import Job
from qptorch.training.loop import Budget
from qptorch.training.report import LabelledShots, Scores, TrainingReport
from qptorch.training.simulated_lesson import LONGEST_SPAN, simulated_lesson

_MINUTES, _LEARNING_RATE = 5, 0.002
_HELD_OUT_FIELD = 5  # every fifth, if there are so many
_HELD_OUT_MECHANISMS, _HELD_OUT_SHOTS, _SHOTS_OF_A_BURST = 1 << 27, (256, 4096), 4


def learn_bursts(model: FaultModel, fields: Sequence[Field], job: Job) -> tuple[Checkpoint, TrainingReport]:
    folded_of(model).short.timed_schedule().xy_mm  # noqa: B018 (it names what sensing lacks)
    windows = Timeline(model, LONGEST_SPAN).windows
    unseen = fields[_HELD_OUT_FIELD - 1 :: _HELD_OUT_FIELD]
    seen = [field for number, field in enumerate(fields, 1) if number % _HELD_OUT_FIELD]
    bursts, held_out = (Bursts(windows.model, each, model.t_us if fields else None) for each in (seen, unseen or seen))

    checkpoint = Checkpoint.load(SHARED_WEIGHTS)._replace(layout=Layout.of([faults_of(windows.model)], False))
    network = checkpoint.networks[0].to(job.device).requires_grad_()
    lesson = simulated_lesson(network, [(windows, bursts, held_out)], _LEARNING_RATE, job.seed)
    content = (
        str(folded_of(model).origin),
        str(windows.model.t_us),
        windows.model.xy_mm.tolist(),
        *map(Field.digest, fields),
    )
    loop = job.run(lesson, Budget(math.inf, 60 * _MINUTES), (str(each).encode() for each in content))

    shots = [_whole_runs(windows.model, held_out, np.random.default_rng([job.seed, 2]))]
    before, after = (
        Scores.of(shots, "adaptive", **job.hardware),
        Scores.of_checkpoint(shots, checkpoint, **job.hardware),
    )
    kept = after.lead_over(before.failed) > 0
    counts = len(before.failed), int(after.failed.sum()), int(before.failed.sum())
    report = TrainingReport(*counts, "adaptive", kept, loop.curve, loop.first_step)
    return checkpoint if kept else checkpoint._replace(networks=[]), report


def _whole_runs(model: FaultModel, bursts: Bursts, rng: np.random.Generator) -> LabelledShots:
    exposure = scipy.sparse.hstack(list(map(faults_of(model).exposure, CANDIDATE_KINDS)), "csr")
    background, drawn = model.priors(parity=True).numpy(), []
    for _ in range(np.clip(_HELD_OUT_MECHANISMS // model.num_mechanisms, *_HELD_OUT_SHOTS) // _SHOTS_OF_A_BURST):
        rates = mixture(lambda: bursts.draw(model.num_cycles, rng), rng)
        priors = 0.5 - (0.5 - background) * np.exp(-(exposure @ rates.ravel()))
        drawn.append(sampler_of(model)(priors, _SHOTS_OF_A_BURST, rng))
    return LabelledShots(model, *map(torch.cat, zip(*drawn, strict=True)))
