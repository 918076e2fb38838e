"""Runs every check of a device, each in a fresh process, so that it starts cold and no crash or hang ends the rest."""

import multiprocessing
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from qptorch.base.errors import first_line
from qptorch.bench import device_checks
from qptorch.bench.device_checks import SWEPT_DECODER, Figures, Setup
from qptorch.decoding.presets import PRESETS

_TOTAL_SECONDS = 450.0
_SHARES_FOR_ONE = 4  # a check may take so many times its even share of the time that is left
Check = tuple[Callable[..., Figures], tuple]


def all_checks() -> dict[str, Check]:
    decoders: dict[str, Check] = {name: (device_checks.check_decoder, (name,)) for name in PRESETS}
    return {
        "kernels": (device_checks.check_kernels, ()),
        **decoders,
        "train on bursts": (device_checks.check_training, (False,)),
        "train on a recording": (device_checks.check_training, (True,)),
        f"sweep of {SWEPT_DECODER}": (device_checks.check_sweep, ()),
        f"study of {SWEPT_DECODER}": (device_checks.check_study, ()),
    }


def run_checks(setup: Setup, checks: dict[str, Check]) -> Iterator[tuple[str, Figures]]:
    """Each one's figures have its `seconds`, its `warnings`, and its `fault` if it failed."""
    deadline, model = time.monotonic() + _TOTAL_SECONDS, {}
    for done, (name, (function, arguments)) in enumerate(checks.items()):
        started, others = time.monotonic(), len(checks) - done - 1
        seconds = (deadline - started) * _SHARES_FOR_ONE / (_SHARES_FOR_ONE + others)
        figures = in_a_process(seconds, function, setup, *arguments)
        if name == SWEPT_DECODER:
            model = {key: figures[key] for key in figures.keys() & {"model_ms", "model_ms_per_shot"}}
        is_swept = function in (device_checks.check_sweep, device_checks.check_study)
        yield name, {**(model if is_swept else {}), **figures, "seconds": time.monotonic() - started}


def in_a_process(seconds: float, function: Callable[..., Figures], *arguments: Any) -> Figures:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_reply, args=(theirs, function, *arguments), daemon=True)
    process.start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(max(seconds, 0)) else {"fault": f"it did not end in {seconds:.0f} seconds"}
    except EOFError:
        process.join(5)
        return {"fault": f"its process died, with status {process.exitcode}"}
    finally:
        process.kill()
        process.join(5)


def _reply(pipe: Any, function: Callable[..., Figures], *arguments: Any) -> None:
    pipe.send(outcome_of(function, *arguments))


def outcome_of(function: Callable[..., Figures], *arguments: Any) -> Figures:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", UserWarning)
        try:
            figures = function(*arguments)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)  # without the user's folders
            places = [f"{'/'.join(Path(x.filename).parts[-2:])}:{x.lineno} in {x.name}" for x in frames]
            figures = {"fault": f"{type(error).__name__}: {first_line(error)}", "traceback": places}
    return figures | {"warnings": [str(each.message) for each in caught]}
