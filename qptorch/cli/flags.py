"""Flags that several commands take, each with its help, and the warning for one that does not apply."""

import dataclasses
import warnings
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from qptorch.base.errors import InputError
from qptorch.files.versions import SHIPPED_WEIGHTS

STANDARD_STREAM = Path("-")
_FORMATS = "01, b8, r8, ptb64, hits or dets. By default the extension's, or else 01."

Pipe = Annotated[Path, Parameter(allow_leading_hyphen=True)]  # a file, or - for a standard stream
OptionalPipe = Annotated[Path | None, Parameter(allow_leading_hyphen=True)]
Input = Annotated[Path, Parameter(name="--in", allow_leading_hyphen=True, help="Detection events, in recorded order.")]
ShotFormat = Annotated[str | None, Parameter(help=f"That file's format: {_FORMATS}")]
Appended = Annotated[bool, Parameter(help="In --in, each shot's observables follow its detectors.")]
Device = Annotated[str, Parameter(help="Where to decode: cpu, cuda or cuda:N.")]
Checkpoint = Annotated[
    str | None, Parameter(help="A file from `qptorch train`, for the decoder `learned`, which it implies.")
]
Plugins = Annotated[
    list[str] | None,
    Parameter(help="A Python module or file to import, which registers sensors or solvers. It may be repeated."),
]
Threads = Annotated[int | None, Parameter(help="How many of the host's threads to use. All, by default.")]


@Parameter(name="*")
@dataclasses.dataclass(frozen=True, kw_only=True)
class ShotFiles:
    in_: Input = STANDARD_STREAM
    in_format: Annotated[str | None, Parameter(help=f"The format of --in or --records: {_FORMATS}")] = None
    in_includes_appended_observables: Appended = False
    records: OptionalPipe = None
    """Raw measurement records, in place of --in."""
    sweep_bits: OptionalPipe = None
    """The sweep bits of each shot of --records."""
    sweep_bits_format: ShotFormat = None

    def paths(self) -> dict[str, Path | None]:
        if self.records and self.in_ != STANDARD_STREAM:
            raise InputError("give detections with --in or raw measurements with --records, and not both")
        return {"--records": self.records, "--sweep_bits": self.sweep_bits} if self.records else {"--in": self.in_}


PIPED_SHOTS = ShotFiles()


def loaded_plugins(flag: list[str] | None) -> tuple:
    if not flag:
        return ()
    from qptorch.studies.plugins import PluginModule, load_plugins  # slow to import

    load_plugins(plugins := tuple(map(PluginModule.named, flag)))
    return plugins


def checkpoint_file(flag: str | None) -> Path | None:
    return None if flag is None or flag in SHIPPED_WEIGHTS else Path(flag)


def window_of(flag: str | None) -> int | str | None:
    return int(flag) if flag and flag.lstrip("-").isdecimal() else flag


def given(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def warn_unused(reason: str, **flags: object) -> None:
    """Of each flag that is given."""
    for name, value in flags.items():
        if value is not None and value is not False:
            warnings.warn(f"--{name} does not apply {reason}, and is ignored", stacklevel=2)
