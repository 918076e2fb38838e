"""Tunes a sensor's settings with Optuna's TPE, in a stored study that resumes and that processes can share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import optuna
import torch
from optuna.storages.journal import JournalFileBackend, JournalFileOpenLock
from optuna.trial import TrialState

from qptorch.base.errors import InputError, first_line
from qptorch.base.tensors import SHOT_MULTIPLE
from qptorch.decoding.decoder import Decoder
from qptorch.files.configs import write_config
from qptorch.files.versions import FORMAT_VERSIONS, check_version
from qptorch.studies.ensembles import Code, Ensemble, digest_of, struck_shots
from qptorch.studies.scoring import score
from qptorch.studies.tune_config import TuneSettings, read_tuning, with_sensor

STUDY_NAME = "qptorch"


def run_tuning(
    config: Path,
    out: Path,
    *,
    storage: str,
    study_name: str = STUDY_NAME,
    progress: Callable[[int, int], None] = lambda done, total: None,
    **hardware: Any,
) -> optuna.Study:
    settings, options = read_tuning(config)
    model = Code(settings.code, settings.cycles, settings.basis).model()
    ensemble = Ensemble.load(settings.strikes, config.parent)
    defaults = Decoder(model, **options, **hardware).config["sensor"]
    study = _open_study(storage, study_name, settings, ensemble)
    shots = settings.shots_per_strike
    groups = [struck_shots(model, ensemble.field(i, model), shots, settings.seed, i) for i in range(ensemble.size)]
    together = max(SHOT_MULTIPLE // shots, 1)  # strikes that fill a batch

    def objective(trial: optuna.Trial) -> float:
        # Seeded by the trial's number, so that neither a resumed run nor a second process repeats a draw.
        seed = int(digest_of([settings.seed, trial.number])[:8], 16)
        study.sampler = optuna.samplers.TPESampler(
            n_startup_trials=settings.random_trials, seed=seed, multivariate=False
        )
        values = {name: span.suggest(trial, name, type(defaults[name]) is int) for name, span in settings.space.items()}
        decoder, scores = Decoder(model, **with_sensor(options, values), **hardware), []
        for first in range(0, len(groups), together):
            by_shot = score(decoder, groups[first : first + together])
            scores.append(by_shot["failed" if settings.objective == "failure_rate" else settings.objective].double())
            trial.report(mean := float(torch.cat(scores).mean()), len(scores))
            if first + together < len(groups) and trial.should_prune():
                raise optuna.TrialPruned
        return mean

    while (done := len(study.get_trials(False, (TrialState.COMPLETE, TrialState.PRUNED)))) < settings.trials:
        progress(done, settings.trials)
        study.optimize(objective, n_trials=1)
        if study.trials[-1].state == TrialState.FAIL and not study.get_trials(False, (TrialState.COMPLETE,)):
            raise InputError(f"the objective {settings.objective} is not a number for these settings")
    note = (
        f"From `qptorch tune` on {settings.code}: {settings.objective} {study.best_value:.4g}, best of {done} trials."
    )
    write_config(out, with_sensor(options, study.best_params), note)
    return study


def _open_study(storage: str, name: str, settings: TuneSettings, ensemble: Ensemble) -> optuna.Study:
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    pruner = optuna.pruners.MedianPruner(settings.random_trials, 2) if settings.prune else optuna.pruners.NopPruner()
    try:
        backend = storage if "://" in storage else _journal(Path(storage))
        study = optuna.create_study(storage=backend, study_name=name, pruner=pruner, load_if_exists=True)
    except Exception as error:  # each database driver has its own
        raise InputError(f"cannot open the study in {storage.rpartition('@')[2]}: {first_line(error)}") from None
    check_version("study", study.user_attrs.get("format_version"), "the study")
    problem = settings.model_dump(mode="json", exclude={"trials", "random_trials", "prune", "strikes"})
    problem["strikes"] = ensemble.identity()
    stored = study.user_attrs.get("problem", problem)
    if changed := [key for key in stored if stored[key] != problem.get(key)]:
        raise InputError(f"the stored study has another {changed[0]}; use another --storage or --study_name")
    study.set_user_attr("format_version", FORMAT_VERSIONS["study"])
    study.set_user_attr("problem", problem)
    return study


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
