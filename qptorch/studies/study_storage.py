"""An Optuna study on disk or in a database, which resumes and which processes can share."""

import os
import socket
from pathlib import Path
from typing import Any

import optuna
from optuna.storages.journal import JournalFileBackend, JournalFileOpenLock
from optuna.trial import TrialState

from qptorch.base.errors import InputError, first_line
from qptorch.files.versions import FORMAT_VERSIONS, check_version
from qptorch.studies.ensembles import digest_of

_SINCE_VERSION_4 = ("design", "max_shots")  # of a problem's keys; an earlier study had none of them


def open_study(storage: str, name: str, pruner: optuna.pruners.BasePruner, problem: dict[str, Any]) -> optuna.Study:
    """`problem` is all that a trial's score depends on. A stored study of another is refused."""
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    try:
        backend = storage if "://" in storage else _journal(Path(storage))
        study = optuna.create_study(storage=backend, study_name=name, pruner=pruner, load_if_exists=True)
    except Exception as error:  # each database driver has its own
        raise InputError(f"cannot open the study in {storage.rpartition('@')[2]}: {first_line(error)}") from None
    check_version("study", study.user_attrs.get("format_version"), "the study")
    stored = study.user_attrs.get("problem", problem)
    if changed := [key for key in (*stored, *_SINCE_VERSION_4) if stored.get(key) != problem.get(key)]:
        raise InputError(f"the stored study has another {changed[0]}; use another --storage or --study_name")
    study.set_user_attr("format_version", study.user_attrs.get("format_version", FORMAT_VERSIONS["study"]))
    study.set_user_attr("problem", problem)
    return study


def host_name() -> str:
    """As a digest, so that a study which is passed on names no machine."""
    return digest_of(socket.gethostname())[:12]


def fail_killed_trials(study: optuna.Study) -> None:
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
