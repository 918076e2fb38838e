"""The checks of `qptorch doctor --full`. Each returns its figures, or raises."""

import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import torch

from qptorch.base.errors import FALLBACKS
from qptorch.base.tensors import CPU, checked_device
from qptorch.bench.stage_times import device_report
from qptorch.circuits.codes.named import named_code
from qptorch.circuits.model.fault_model import FaultModel
from qptorch.circuits.shots.sampling import sample
from qptorch.decoding.decoder import Decoder
from qptorch.decoding.presets import PRESETS
from qptorch.decoding.result import Result
from qptorch.files.versions import SHARED_WEIGHTS
from qptorch.sensors.paper.selection import paper_kernel_fault
from qptorch.solvers.kernels.selection import resolve_backend
from qptorch.studies.ensembles import showcase_strike
from qptorch.studies.sweep import run_sweep
from qptorch.studies.tune import run_tuning
from qptorch.training.train import train

SWEPT_DECODER = "ekf"
# Where BP does not converge it amplifies rounding, so some hard shots end otherwise than on the CPU.
_MOST_DIFFERING_SHARE, _LARGEST_LOG_DENSITY_ERROR = 0.15, 0.05
_TRAINING_STEPS, _TRIALS, _STRIKES = 4, 3, 4
Figures = dict[str, Any]


class Setup(NamedTuple):
    device: str
    threads: int
    code: str = "surface7"
    cycles: int = 100
    shots: int = 2048
    compared_shots: int = 128

    @property
    def hardware(self) -> dict[str, Any]:
        return {"device": self.device, "threads": self.threads}


def check_kernels(setup: Setup) -> Figures:
    device = checked_device(setup.device)
    if (backend := resolve_backend("auto", device)) == "triton":
        paper_kernel_fault(device)
    if FALLBACKS:
        raise ArithmeticError("; ".join(FALLBACKS))
    return {"backend": backend}


def check_decoder(setup: Setup, name: str) -> Figures:
    """Its first call has several batches, so that their threads meet while they fill the caches."""
    model = FaultModel.from_stim_circuit(named_code(setup.code, setup.cycles))
    field, preset, few = showcase_strike(model), PRESETS[name], slice(setup.compared_shots)
    detections, observables = sample(model, field, shots=setup.shots, seed=0)
    options: dict[str, Any] = {"field": field} if preset.needs_field else {}
    options |= {"sensor": {"checkpoint": SHARED_WEIGHTS}} if preset.needs_checkpoint else {}
    decoder, started = Decoder(model, name, **options, **setup.hardware), time.perf_counter()
    cold = decoder.decode_detailed(detections, corrections=False)
    figures: Figures = {"backend": decoder.backend, "first_call_seconds": time.perf_counter() - started}
    reference = Decoder(model, name, **options, threads=setup.threads).decode_detailed(detections[few])
    figures |= _compared(cold, reference, observables[few])
    started = time.perf_counter()
    decoder.decode_batch(detections)
    figures |= {"shots": setup.shots, "ms_per_shot": 1e3 * (time.perf_counter() - started) / setup.shots}
    return figures | (device_report(decoder, detections) if checked_device(setup.device) != CPU else {})


def _compared(result: Result, reference: Result, observables: torch.Tensor) -> Figures:
    shots = len(observables)
    differing = int((result.predictions[:shots] != reference.predictions).any(1).sum())
    failures = [int((each.predictions[:shots] != observables).any(1).sum()) for each in (result, reference)]
    if differing > _MOST_DIFFERING_SHARE * shots or abs(failures[0] - failures[1]) > 3 * differing**0.5:
        raise ArithmeticError(f"{differing} of {shots} predictions differ from the CPU's; the failures are {failures}")
    figures: Figures = {"compared_shots": shots, "differing": differing, "failures_here_and_on_the_cpu": failures}
    if result.density is not None and reference.density is not None:
        errors = (result.density[:shots] / reference.density).log().abs().flatten(1).mean(1)
        if not (error := float(errors.median())) <= _LARGEST_LOG_DENSITY_ERROR:
            raise ArithmeticError(f"the log density differs from the CPU's by {error:.3g} on average")
        figures["log_density_error"] = error
    return figures


def check_training(setup: Setup, has_recording: bool) -> Figures:
    chip = named_code("surface3", 4 if has_recording else 12, noise=0.01 if has_recording else 0)
    shots = sample(chip, shots=4000, seed=1)
    with tempfile.TemporaryDirectory() as folder:
        out, recording = Path(folder, "trained.pt"), shots if has_recording else ()
        last = train(chip, *recording, out=out, steps=_TRAINING_STEPS, **setup.hardware).curve[-1]
        Decoder(chip, sensor={"checkpoint": out}, **setup.hardware).decode_batch(shots.detections[:64])
    if not torch.tensor([last.loss, last.held_out_loss]).isfinite().all():
        raise ArithmeticError(f"the loss is {last.loss}, and {last.held_out_loss} on held-out shots")
    return {"steps": last.step, "seconds_per_step": last.seconds / last.step}


def check_sweep(setup: Setup) -> Figures:
    shots = 2 * setup.shots
    with tempfile.TemporaryDirectory() as folder:
        config = _config(folder, setup, f'codes = "{setup.code}"\ndecoders = "{SWEPT_DECODER}"\nmax_shots = {shots}')
        (row,) = run_sweep(config, Path(folder, "stats.csv"), **setup.hardware)
    if row.shots != shots or 2 * row.errors > shots:
        raise ArithmeticError(f"{row.errors} of {row.shots} shots failed, and {shots} were asked for")
    return {"shots": shots, "failures": row.errors, "ms_per_shot": 1e3 * row.seconds / shots}


def check_study(setup: Setup) -> Figures:
    """The first trial builds the graphs, so the last is timed."""
    lines = f'code = "{setup.code}"\ndecoder = "{SWEPT_DECODER}"\ntrials = {_TRIALS}\nprune = false\n'
    with tempfile.TemporaryDirectory() as folder:
        config = _config(folder, setup, f"{lines}shots_per_strike = {setup.shots // _STRIKES}")
        study = run_tuning(config, Path(folder, "best.toml"), storage=str(Path(folder, "journal")), **setup.hardware)
        values, duration = [trial.value for trial in study.trials], study.trials[-1].duration
    if len(set(values) - {None}) != _TRIALS or duration is None:
        raise ArithmeticError(f"trials with different settings scored {values}")
    return {"objectives": values, "shots": setup.shots, "ms_per_shot": 1e3 * duration.total_seconds() / setup.shots}


def _config(folder: str, setup: Setup, lines: str) -> Path:
    (path := Path(folder, "config.toml")).write_text(
        f"{lines}\ncycles = {setup.cycles}\nstrikes = {{ count = {_STRIKES} }}\n"
    )
    return path
