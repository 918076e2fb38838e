"""The `qptorch` command. Each subcommand is one thin file, loaded when it is used."""

import re
import sys
import warnings
from collections.abc import Sequence

import cyclopts

from qptorch.base.errors import InputError
from qptorch.base.version import VERSION

COMMANDS = {
    "demo": "Strike a distance-7 code, sense the strike and decode through it.",
    "decode": "Predict observable flips from detection events.",
    "sample": "Write a circuit, a strike's field and shots under it.",
    "scan": "Find error bursts in a long recording.",
    "sweep": "Run or resume a Monte Carlo sweep.",
    "tune": "Tune a sensor's settings with Optuna.",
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


def run(arguments: Sequence[str]) -> int:
    """Returns the exit status. Flags are spelt with underscores, as Stim's are; hyphens work too."""
    tokens = [re.sub(r"(?<=^--)[\w-]+", lambda flag: flag[0].replace("-", "_"), token) for token in arguments]
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"qptorch: warning: {message}", file=sys.stderr)
        try:
            return _app()(tokens, exit_on_error=False, print_error=False) or 0
        except cyclopts.CycloptsError as error:
            return _fail(error, 2)
        except (InputError, OSError) as error:
            return _fail(error, 1)
        except MemoryError:
            return _fail("out of memory; use fewer cycles or a shorter --window", 1)
        except KeyboardInterrupt:
            return _fail("interrupted", 130)


def _fail(cause: object, status: int) -> int:
    print("qptorch: error:", " ".join(str(cause).split()), file=sys.stderr)
    return status


def main() -> None:
    sys.exit(run(sys.argv[1:]))
