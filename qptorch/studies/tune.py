"""Tunes a sensor's settings with Optuna's TPE, in a stored study that resumes and that processes can share."""

import os
import socket
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import optuna
import torch
from optuna.storages.journal import JournalFileBackend, JournalFileOpenLock
from optuna.trial import TrialState

from qptorch.base.errors import InputError, first_line
from qptorch.base.tensors import CPU, SHOT_MULTIPLE, checked_device, checked_threads
from qptorch.circuits.model.fault_model import FaultModel
from qptorch.circuits.shots.sampling import sample, sampler_of
from qptorch.decoding.batching import LEAST_GPU_SHOTS
from qptorch.decoding.compatibility import as_version_1, as_version_2, as_version_3
from qptorch.decoding.decoder import Decoder, pipeline_of
from qptorch.decoding.recipe import make_recipe
from qptorch.files.configs import write_config
from qptorch.files.versions import FORMAT_VERSIONS, check_version
from qptorch.studies.codes import Code
from qptorch.studies.ensembles import Ensemble, digest_of
from qptorch.studies.row_versions import is_read_differently_since_version_3
from qptorch.studies.scoring import StruckShots, score
from qptorch.studies.strikes import Strike
from qptorch.studies.tune_config import TuneSettings, read_tuning, with_sensor
from qptorch.studies.weights import plugin_weights

_SCORED = (TrialState.COMPLETE, TrialState.PRUNED)


def run_tuning(
    config: Path,
    out: Path,
    *,
    storage: str,
    study_name: str = "qptorch",
    progress: Callable[[int, int], None] = lambda done, total: None,
    **hardware: Any,
) -> optuna.Study:
    settings, options = read_tuning(config)
    is_file = settings.code.lower().endswith(".stim")
    code = (
        Code.from_file(config.parent / settings.code)
        if is_file
        else Code(settings.code, settings.cycles, settings.basis)
    )
    if settings.strikes.importance:
        raise InputError(f"{config}: importance is for sweeps; give a count of strikes")
    model, ensemble = code.model(), Ensemble.load(settings.strikes, config.parent)
    stated = make_recipe("surface", **options).sensor.model_dump()  # a plug-in's setting may have no default
    options = with_sensor(
        options, {x: (span.choices or [span.low])[0] for x, span in settings.space.items() if x not in stated}
    )
    weights = plugin_weights(model, Decoder(model, **options, **hardware).config)  # refuses bad settings first
    content = {"circuit": digest_of(code.text)} if is_file else {}
    content |= {f"set of {part} weights": digest for part, digest in weights.items()}
    study = _open_study(storage, study_name, settings, ensemble, content)
    version = study.user_attrs["format_version"]
    has_own_weights = bool(options.get("sensor", {}).get("checkpoint")) or "checkpoint" in settings.space
    options = as_version_1(options) if version == 1 else as_version_3(options) if version < 4 else options
    options = as_version_2(options) if version == 2 and "check" not in settings.space else options
    decoder = Decoder(model, **options, **hardware)
    resolved = decoder.config
    defaults, shots = resolved["sensor"], settings.shots_per_strike
    if cause := _changed_since(version, model, resolved, settings.objective):
        message = f"the stored trials were scored with {cause}, so new ones do not compare with them"
        warnings.warn(f"{message}; use another --study_name to start afresh", stacklevel=2)
    device = checked_device(hardware.get("device", "cpu"))

    def draw(index: int) -> StruckShots:
        field, seed = ensemble.field(index, model), int(digest_of([settings.seed, index])[:16], 16)
        strike = Strike(model, field)
        # Later trials must compare with the stored ones, so each version keeps its shots.
        if version == 1:
            bits = torch.cat(sample(model, field, shots=shots, seed=seed), dim=1).as_subclass(torch.Tensor)
            return StruckShots(strike, bits)
        rng = np.random.default_rng(seed)
        return StruckShots(strike, sampler_of(model).draw(strike.rates, shots, rng, CPU, by_mechanism=version == 2))

    groups = list(map(draw, range(ensemble.size)))
    step = max(SHOT_MULTIPLE // shots, 1)  # strikes between two chances to prune, on any hardware
    together = len(groups) if device != CPU else step * checked_threads(hardware.get("threads"))
    if device != CPU and (count := len(groups) * shots) < LEAST_GPU_SHOTS:
        message = f"a trial has {count} shots, which leave most of a GPU idle: 1,000 would take hardly longer"
        warnings.warn(f"{message}. Raise shots_per_strike or the count of strikes, in a new study", stacklevel=2)

    # Trials that do not record the check date from when any checkpoint switched it off.
    has_old_trials = any("check" not in trial.user_attrs for trial in study.get_trials(False, _SCORED))

    def options_with(values: dict[str, Any]) -> dict[str, Any]:
        chosen = with_sensor(options, values)
        if has_old_trials and has_own_weights and chosen["sensor"].get("check"):
            message = "the stored trials ran their checkpoint without the check, so the study goes on without it"
            warnings.warn(f"{message}; use another --study_name to start afresh", stacklevel=1)
            return with_sensor(chosen, {"check": False})
        return chosen

    def objective(trial: optuna.Trial) -> float:
        nonlocal decoder
        # Seeded by the trial's number, so that neither a resumed run nor a second process repeats a draw.
        seed = int(digest_of([settings.seed, trial.number])[:8], 16)
        study.sampler = optuna.samplers.TPESampler(
            n_startup_trials=settings.random_trials, seed=seed, multivariate=False, constant_liar=False
        )
        values = {name: span.suggest(trial, name, type(defaults[name]) is int) for name, span in settings.space.items()}
        earlier, decoder, scores = decoder, Decoder(model, **options_with(values), **hardware), []
        pipeline_of(decoder).reuse(pipeline_of(earlier))
        trial.set_user_attr("check", decoder.config["sensor"].get("check", False))
        trial.set_user_attr("process", [host_name(), os.getpid()])
        for first in range(0, len(groups), together):
            by_shot = score(decoder, groups[first : first + together])
            for part in by_shot["failed" if settings.objective == "failure_rate" else settings.objective].split(
                step * shots
            ):
                scores.append(part.double())
                trial.report(mean := float(torch.cat(scores).mean()), len(scores))
                if len(scores) * step < len(groups) and trial.should_prune():
                    raise optuna.TrialPruned
        return mean

    _fail_killed_trials(study)
    while (done := len(study.get_trials(False, _SCORED))) < settings.trials:
        progress(done, settings.trials)
        study.optimize(objective, n_trials=1)
        if study.trials[-1].state == TrialState.FAIL and not study.get_trials(False, (TrialState.COMPLETE,)):
            raise InputError(f"the objective {settings.objective} is not a number for these settings")
    note = (
        f"From `qptorch tune` on {settings.code}: {settings.objective} {study.best_value:.4g}, best of {done} trials."
    )
    write_config(out, options_with(study.best_params), note)
    return study


def _changed_since(version: int, model: FaultModel, config: dict[str, Any], objective: str) -> str:
    if version < 4 and is_read_differently_since_version_3(model):
        return "another reading of the circuit"
    is_changed = config["solver"].get("base") in ("tiered", "deep") and objective == "failure_rate" and version < 4
    return "the earlier tiered solver" * is_changed


def _open_study(
    storage: str, name: str, settings: TuneSettings, ensemble: Ensemble, content: dict[str, str]
) -> optuna.Study:
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    pruner = optuna.pruners.MedianPruner(settings.random_trials, 2) if settings.prune else optuna.pruners.NopPruner()
    try:
        backend = storage if "://" in storage else _journal(Path(storage))
        study = optuna.create_study(storage=backend, study_name=name, pruner=pruner, load_if_exists=True)
    except Exception as error:  # each database driver has its own
        raise InputError(f"cannot open the study in {storage.rpartition('@')[2]}: {first_line(error)}") from None
    check_version("study", study.user_attrs.get("format_version"), "the study")
    problem = settings.model_dump(mode="json", exclude={"trials", "random_trials", "prune", "strikes"})
    problem |= {"strikes": ensemble.identity(), **content}
    stored = study.user_attrs.get("problem", problem)
    if changed := [key for key in stored if stored[key] != problem.get(key)]:
        raise InputError(f"the stored study has another {changed[0]}; use another --storage or --study_name")
    study.set_user_attr("format_version", study.user_attrs.get("format_version", FORMAT_VERSIONS["study"]))
    study.set_user_attr("problem", problem)
    return study


def host_name() -> str:
    """As a digest, so that a study which is passed on names no machine."""
    return digest_of(socket.gethostname())[:12]


def _fail_killed_trials(study: optuna.Study) -> None:
    """A killed process leaves its trial running for ever. Only this host's processes can be looked up."""
    for trial in study.get_trials(False, (TrialState.RUNNING,)):
        host, process = trial.user_attrs.get("process", ["", 0])
        if host == host_name() and os.name == "posix":
            try:
                os.kill(process, 0)
            except ProcessLookupError:
                study.tell(trial.number, state=TrialState.FAIL, skip_if_finished=True)
            except PermissionError:  # another user's, and alive
                continue


def _journal(path: Path) -> optuna.storages.JournalStorage:
    """Optuna would append to a line that a kill tore, and then fail to read it. So that line goes first."""
    lock = JournalFileOpenLock(str(path))
    lock.acquire()
    try:
        content = path.read_bytes() if path.exists() else b""
        if not b'{"op_code"'.startswith(content[:10]):
            raise InputError("it is not an Optuna journal")
        if not content.endswith(b"\n"):
            with open(path, "ab") as file:
                file.truncate(content.rfind(b"\n") + 1)
    finally:
        lock.release()
    return optuna.storages.JournalStorage(JournalFileBackend(str(path), lock))
