"""Flags that several commands take, each with its help, and the warning for one that does not apply."""

import warnings
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

STANDARD_STREAM = Path("-")
_FORMATS = "01, b8, r8, ptb64, hits or dets. By default the extension's, or else 01."

Pipe = Annotated[Path, Parameter(allow_leading_hyphen=True)]  # a file, or - for a standard stream
OptionalPipe = Annotated[Path | None, Parameter(allow_leading_hyphen=True)]
Input = Annotated[Path, Parameter(name="--in", allow_leading_hyphen=True, help="Detection events, in recorded order.")]
ShotFormat = Annotated[str | None, Parameter(help=f"That file's format: {_FORMATS}")]
Appended = Annotated[bool, Parameter(help="In --in, each shot's observables follow its detectors.")]
Device = Annotated[str, Parameter(help="Where to decode: cpu, cuda or cuda:N.")]
Threads = Annotated[int | None, Parameter(help="How many of the host's threads to use. All, by default.")]


def given(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def warn_unused(reason: str, **flags: object) -> None:
    """Of each flag that is given."""
    for name, value in flags.items():
        if value is not None and value is not False:
            warnings.warn(f"--{name} does not apply {reason}, and is ignored", stacklevel=2)
