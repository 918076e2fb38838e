"""Tunes a decoder's settings, or a chip's design, with Optuna's TPE."""

import functools
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import optuna
import torch
from optuna.trial import TrialState

from qptorch.base.errors import InputError
from qptorch.base.tensors import CPU, SHOT_MULTIPLE, checked_device, checked_threads
from qptorch.circuits.model.fault_model import FaultModel
from qptorch.decoding.batching import LEAST_GPU_SHOTS
from qptorch.decoding.compatibility import as_version_1, as_version_2, as_version_3
from qptorch.decoding.decoder import Decoder, pipeline_of
from qptorch.decoding.recipe import make_recipe
from qptorch.files.configs import write_config
from qptorch.studies.codes import Code
from qptorch.studies.ensembles import Ensemble, digest_of
from qptorch.studies.row_versions import is_read_differently_since_version_3, is_struck_differently_since_version_3
from qptorch.studies.scoring import score
from qptorch.studies.study_storage import fail_killed_trials, host_name, open_study
from qptorch.studies.trial_shots import drawn_shots, strikes_of
from qptorch.studies.tune_config import Tuning, read_tuning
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
    settings, options, _, _ = tuning = read_tuning(config)
    ensembles = [Ensemble.load(each, config.parent) for each in settings.strikes]
    strikes, code = strikes_of(settings, ensembles), tuning.code(tuning.corner())
    stated = make_recipe("surface", **options).sensor.model_dump()  # a plug-in's setting may have no default
    unstated = {x: value for x, value in tuning.corner().items() if x not in stated and not x.startswith("solver")}
    options = tuning.with_values({"sensor": {}} | options, unstated)
    weights = plugin_weights(code.model(), Decoder(code.model(), **options, **hardware).config)  # refuses bad settings
    prunes = settings.prune and settings.objective != "floor"  # whose partial sums mean nothing
    pruner = optuna.pruners.MedianPruner(settings.random_trials, 2) if prunes else optuna.pruners.NopPruner()
    study = open_study(storage, study_name, pruner, _problem(tuning, code, ensembles, weights))
    version = study.user_attrs["format_version"]
    has_own_weights = bool(options["sensor"].get("checkpoint")) or "checkpoint" in settings.space
    options = as_version_1(options) if version == 1 else as_version_3(options) if version < 4 else options
    options = as_version_2(options) if version == 2 and "check" not in settings.space else options
    decoder, shots = Decoder(code.model(), **options, **hardware), settings.shots_per_strike
    if version < 4 and (cause := _changed_since_version_3(code.model(), decoder.config, tuning)):
        message = f"the stored trials were scored with {cause}, so new ones do not compare with them"
        warnings.warn(f"{message}; use another --study_name to start afresh", stacklevel=2)
    is_whole = {name: _is_whole(name, decoder.config) for name in settings.space}

    device, step = checked_device(hardware.get("device", "cpu")), max(SHOT_MULTIPLE // shots, 1)  # strikes to a report
    together = step * checked_threads(hardware.get("threads")) if device == CPU and prunes else 2 * len(strikes)
    if device != CPU and (count := len(strikes) * shots) < LEAST_GPU_SHOTS:
        message = f"a trial has {count} shots, which leave most of a GPU idle: 1,000 would take hardly longer"
        warnings.warn(f"{message}. Raise shots_per_strike or the count of strikes, in a new study", stacklevel=2)
    shots_on = functools.lru_cache(1)(lambda model: drawn_shots(settings, strikes, model, version))
    has_design = any(map(tuning.is_design, settings.space))

    # Trials that do not record the check date from when any checkpoint switched it off.
    has_old_trials = any("check" not in trial.user_attrs for trial in study.get_trials(False, _SCORED))

    def options_with(values: dict[str, Any]) -> dict[str, Any]:
        chosen = tuning.with_values(options, values)
        if has_old_trials and has_own_weights and chosen["sensor"].get("check"):
            message = "the stored trials ran their checkpoint without the check, so the study goes on without it"
            warnings.warn(f"{message}; use another --study_name to start afresh", stacklevel=1)
            return tuning.with_values(chosen, {"check": False})
        return chosen

    def objective(trial: optuna.Trial) -> float:
        nonlocal decoder
        # Seeded by the trial's number, so that neither a resumed run nor a second process repeats a draw.
        seed = int(digest_of([settings.seed, trial.number])[:8], 16)
        study.sampler = optuna.samplers.TPESampler(
            n_startup_trials=settings.random_trials, seed=seed, multivariate=False, constant_liar=False
        )
        values = {name: span.suggest(trial, name, is_whole[name]) for name, span in settings.space.items()}
        model = (tuning.code(values) if has_design else code).model()
        earlier, decoder, scores = decoder, Decoder(model, **options_with(values), **hardware), []
        pipeline_of(decoder).reuse(pipeline_of(earlier))
        trial.set_user_attr("check", decoder.config["sensor"].get("check", False))
        trial.set_user_attr("process", [host_name(), os.getpid()])
        groups, factors = shots_on(model)
        name = "failed" if settings.objective in ("failure_rate", "floor") else settings.objective
        for first in range(0, len(groups), together):
            chosen = slice(first, first + together)
            if name not in (scored := score(decoder, groups[chosen])):
                raise InputError(
                    f'`{options["decoder"]}` estimates no density for {name}; set objective = "failure_rate"'
                )
            by_shot = scored[name] * factors[chosen].repeat_interleave(shots)
            for part in by_shot.split(step * shots if prunes else len(by_shot)):
                scores.append(part)
                trial.report(mean := float(torch.cat(scores).mean()), len(scores))
                if len(scores) * step < len(groups) and trial.should_prune():
                    raise optuna.TrialPruned
        return mean

    fail_killed_trials(study)
    while (done := len(study.get_trials(False, _SCORED))) < settings.trials:
        progress(done, settings.trials)
        study.optimize(objective, n_trials=1)
        if study.trials[-1].state == TrialState.FAIL and not study.get_trials(False, (TrialState.COMPLETE,)):
            raise InputError(f"the objective {settings.objective} is not a number for these settings")
    name, design = tuning.code(study.best_params).name, filter(tuning.is_design, study.best_params)
    notes = [f"From `qptorch tune` on {name}: {settings.objective} {study.best_value:.4g}, best of {done} trials."]
    notes += [f"The best design has {key} = {study.best_params[key]!r}" for key in design]
    write_config(out, options_with(study.best_params), "\n".join(notes))
    return study


def _is_whole(name: str, config: dict[str, Any]) -> bool:
    table, _, key = name.rpartition(".")
    return name in ("window", "stride", "cycles") or type(config.get(table or "sensor", {}).get(key)) is int


def _problem(tuning: Tuning, code: Code, ensembles: list[Ensemble], weights: dict[str, str]) -> dict[str, Any]:
    settings, design = tuning.settings, dict(tuning.design)
    problem = settings.model_dump(mode="json", exclude={"trials", "random_trials", "prune", "strikes"})
    problem |= {
        "code": design.pop("codes", None),
        "cycles": design.pop("cycles", 100),
        "basis": design.pop("basis", "Z"),
    }
    identities = [ensemble.identity() for ensemble in ensembles]
    problem |= {"strikes": identities[0] if len(identities) == 1 else identities}
    problem |= {"circuit": digest_of(code.text)} if code.text else {}
    design |= {"files_read": digest} if (digest := code.identity().get("files_read")) else {}
    return problem | {"design": design or None} | {f"set of {part} weights": each for part, each in weights.items()}


def _changed_since_version_3(model: FaultModel, config: dict[str, Any], tuning: Tuning) -> str:
    if is_read_differently_since_version_3(model):
        return "another reading of the circuit"
    if tuning.settings.strikes[0].kind == "muon" and is_struck_differently_since_version_3(model):
        return "muons that did not follow the chip"
    is_changed = config["solver"].get("base") in ("tiered", "deep") and tuning.settings.objective == "failure_rate"
    return "the earlier tiered solver" * is_changed
