"""Every stored format carries a version. A file without one is version 1."""

from qptorch.base.errors import InputError

FORMAT_VERSIONS = {"field": 2, "config": 2, "statistics": 4, "study": 4, "checkpoint": 3, "report": 1, "bursts": 2}
# As a `checkpoint`, these name weights that ship: today's, and those that were the default in earlier releases.
SHARED_WEIGHTS, VERSION_2_WEIGHTS, VERSION_1_WEIGHTS = "shared", "version-2", "version-1"
SHIPPED_WEIGHTS = {SHARED_WEIGHTS: "shared.pt", VERSION_2_WEIGHTS: "network.pt", VERSION_1_WEIGHTS: "adaptive.pt"}


def check_version(kind: str, version: object, source: object) -> None:
    newest = FORMAT_VERSIONS[kind]
    if version is None:
        return
    if isinstance(version, bool) or not isinstance(version, int | float) or version < 1 or version % 1 != 0:
        raise InputError(f"{source}: format_version must be a whole number from 1, not {version!r}")
    if version > newest:
        raise InputError(
            f"{source} has {kind} format {version}, and this qptorch reads up to {newest}; upgrade qptorch"
        )
