"""`train`: checks what it is given, learns from recordings or from simulation, and writes the checkpoint."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import stim
import torch

from qptorch.base.errors import InputError, require_count
from qptorch.base.tensors import as_bits, as_tensor, checked_device, checked_threads
from qptorch.circuits.model.fault_model import FaultModel, as_fault_model, folded_of
from qptorch.circuits.parsing.records import RecordConverter, has_width_of_records
from qptorch.files.atomic import PathLike, require_writable
from qptorch.nn.dataset import as_fields
from qptorch.physics.field import Field
from qptorch.training.job import Job
from qptorch.training.recordings import learn_chip
from qptorch.training.report import LabelledShots, TrainingReport
from qptorch.training.simulation import learn_bursts

Circuit: TypeAlias = stim.Circuit | FaultModel


def train(
    circuit: Circuit | Sequence[Circuit],
    detections: Any = None,
    observables: Any = None,
    *,
    out: PathLike,
    records: bool = False,
    sweep_bits: Any = None,
    fields: Sequence[Field | PathLike] | None = None,
    minutes: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    device: str | torch.device = "cpu",
    threads: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> TrainingReport:
    """Trains a sensor for the decoder `learned`, and writes it to `out`.

    With `detections` [shots, detectors] and their true `observables` [shots, observables], it learns that chip. With
    `records`, the first are raw measurements, which hold the observables too. To pool experiments of one chip, give
    lists of circuits and of arrays. Without shots it learns from simulated bursts: synthetic ones, or your `fields`.

    `minutes` or `steps` bound the learning, and `progress` is called with the share of it that is done. The same call
    resumes after a kill. The report has `held_out_shots`, the network's `failures` in them, the `start_failures` of
    `adaptive`, whether the network was `kept`, and the learning `curve` as (step, seconds, loss, held_out_loss).

    >>> import qptorch, tempfile
    >>> chip = qptorch.surface_code(3, cycles=2, noise=0.01)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     train(chip, *qptorch.sample(chip, shots=4000, seed=1), out=f"{folder}/chip.pt", steps=2).held_out_shots
    600
    """
    if minutes is not None and not (isinstance(minutes, int | float) and 0 < minutes < math.inf):
        raise InputError(f"minutes must be a number above 0, not {minutes!r}")
    counts = None if steps is None else require_count("steps", steps), require_count("seed", seed, 0)
    hardware = checked_device(device), checked_threads(threads)
    job = Job(Path(out), minutes, *counts, *hardware, progress or (lambda share: None))
    if str(out) == "-":
        raise InputError("a checkpoint must be a file, so that training can resume; name one")
    require_writable(job.out)
    is_pooled = isinstance(circuit, list | tuple)
    models = list(map(_model_of, circuit if isinstance(circuit, list | tuple) else [circuit]))
    with torch.inference_mode(False):
        if detections is not None:
            if fields is not None:
                raise InputError("give recorded shots, or fields to simulate, and not both")
            arrays = {"detections": detections, "observables": observables, "sweep_bits": sweep_bits}
            columns = (_for_each(models, name, values, is_pooled) for name, values in arrays.items())
            checkpoint, report = learn_chip(
                [_labelled(records, *row) for row in zip(models, *columns, strict=True)], job
            )
        elif observables is not None or records or sweep_bits is not None:
            raise InputError("observables, records and sweep_bits go with recorded shots; give the detections too")
        elif len(models) != 1:
            raise InputError(f"training on simulated bursts takes one circuit, not {len(models)}")
        else:
            checkpoint, report = learn_bursts(models[0], [] if fields is None else as_fields(fields), job)
    checkpoint.save(job.out)
    job.state_file.unlink(missing_ok=True)
    return report


def _model_of(source: Any) -> FaultModel:
    model = as_fault_model(source)
    if folded_of(model).origin.circuit is None:
        raise InputError("training needs the circuit, as an error model does not say which qubits are measured")
    if not (model.num_detectors and model.num_observables):
        raise InputError("training needs a circuit with detectors and an observable")
    return model


def _for_each(models: list[FaultModel], name: str, values: Any, is_pooled: bool) -> list[Any]:
    if values is None or not is_pooled:
        return [values] * len(models)
    if not models or not isinstance(values, list | tuple) or len(values) != len(models):
        raise InputError(f"there are {len(models)} circuits, so {name} must be a list of as many arrays")
    return list(values)


def _labelled(are_records: bool, model: FaultModel, shots: Any, observables: Any, sweep_bits: Any) -> LabelledShots:
    circuit, shots = folded_of(model).origin.circuit, as_tensor(shots, "detections").cpu()
    assert circuit is not None
    if are_records:
        bits, recorded = RecordConverter(circuit).from_arrays(shots, sweep_bits, False)
        shots, observables = bits.dense(), recorded if observables is None else observables
    elif sweep_bits is not None:
        raise InputError("sweep_bits go with raw records; give records=True")
    elif shots.ndim == 2 and has_width_of_records(circuit, shots.shape[1]):
        raise InputError("the detections look like measurement records; give records=True")
    if observables is None:
        raise InputError("training on detections needs each shot's true observables")
    detections, flips = as_bits(shots, model.num_detectors, "detections"), as_tensor(observables, "observables").cpu()
    flips = as_bits(flips[:, None] if flips.ndim == 1 else flips, model.num_observables, "observables")
    if len(flips) != len(detections):
        raise InputError(f"there are detections of {len(detections):,} shots, but observables of {len(flips):,}")
    return LabelledShots(model, detections, flips)
