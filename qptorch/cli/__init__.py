"""The `qptorch` command. Each subcommand is one thin file, loaded when it is used.

A command imports torch and the rest inside its function, so that --help does not wait for them.
"""

import contextlib
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence

import cyclopts

from qptorch.base.errors import InputError
from qptorch.base.version import VERSION
from qptorch.cli.console import escape_what_the_locale_lacks

COMMANDS = {
    "demo": "Strike a distance-7 code, sense the strike and decode through it.",
    "decode": "Predict observable flips from detection events.",
    "sample": "Write a circuit, a strike's field and shots under it.",
    "scan": "Find error bursts in a long recording.",
    "calibrate": "Learn a chip's error model from its detection events.",
    "train": "Train a sensor on a chip's recordings, or on simulated bursts.",
    "sweep": "Run or resume a Monte Carlo sweep.",
    "rate": "Estimate a failure rate, however small.",
    "tune": "Tune a decoder or a design with Optuna.",
    "strikes": "Write surrogate strikes, or convert G4CMP hits, as field files.",
    "plot": "Draw a sweep's statistics, or a field.",
    "bench": "Time qptorch beside the installed decoders.",
    "doctor": "Show versions, devices and kernels, and check them.",
}


def _app() -> cyclopts.App:
    app = cyclopts.App(
        name="qptorch",
        help="Sense quasiparticle bursts from syndromes, and decode through them.",
        version=VERSION,
        default_parameter=cyclopts.Parameter(name_transform=str, negative=(), negative_iterable=()),
        result_action="return_value",
    )
    for name, summary in COMMANDS.items():
        app.command(f"qptorch.cli.{name}:{name}", name=name, help=summary)
    return app


class _Terminated(BaseException):
    pass


@contextlib.contextmanager
def _cleaning_up_on_sigterm() -> Iterator[None]:
    def stop(number: int, frame: object) -> None:
        raise _Terminated

    is_main = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGTERM, stop) if is_main else None
    try:
        yield
    finally:
        if previous is not None:
            signal.signal(signal.SIGTERM, previous)


def run(arguments: Sequence[str]) -> int:
    """Returns the exit status. Flags are spelt with underscores, as Stim's are; hyphens and capitals work too."""
    tokens = [re.sub(r"(?<=^--)[\w-]+", lambda flag: flag[0].lower().replace("-", "_"), token) for token in arguments]
    tokens[:1] = [token.lower() for token in tokens[:1]]
    said: set[str] = set()
    escape_what_the_locale_lacks()

    def say(message: object, *_: object, **__: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            print(f"qptorch: warning: {message}", file=sys.stderr)

    with warnings.catch_warnings(), _cleaning_up_on_sigterm():
        warnings.showwarning = say
        try:
            return _app()(tokens, exit_on_error=False, print_error=False) or 0
        except cyclopts.CycloptsError as error:
            return _fail(error, 2)
        except InputError as error:
            return _fail(error, 1)
        except OSError as error:
            place = f"cannot use {error.filename}: " if error.filename else ""
            return _fail(f"{place}{error.strerror or error}; check the path, its permissions and the free space", 1)
        except MemoryError:
            return _fail("out of memory; use fewer cycles or a shorter --window", 1)
        except KeyboardInterrupt:
            return _fail("interrupted", 128 + signal.SIGINT)
        except _Terminated:
            return _fail("terminated", 128 + signal.SIGTERM)


def _fail(cause: object, status: int) -> int:
    print("qptorch: error:", " ".join(str(cause).split()), file=sys.stderr)
    return status


def main() -> None:
    sys.exit(run(sys.argv[1:]))
