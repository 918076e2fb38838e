"""The built-in codes by name, as commands and configs give them."""

import re
from typing import Any

import stim

from qptorch.base.errors import InputError, unknown_choice
from qptorch.circuits.codes.bicycle import bicycle_code
from qptorch.circuits.codes.surface import surface_code

_BICYCLES = {"bb72": "72,12,6", "bb144": "144,12,12"}


def named_code(name: str, cycles: int, basis: str = "Z", **options: Any) -> stim.Circuit:
    """`options` are the pitch and the noise."""
    name = name.lower()
    if name in _BICYCLES:
        return bicycle_code(_BICYCLES[name], cycles=cycles, basis=basis, **options)
    if match := re.fullmatch(r"surface(\d+)", name):
        return surface_code(int(match[1]), cycles=cycles, basis=basis, **options)
    error = unknown_choice("code", name, ["surface3", "surface5", "surface7", "surface9", *_BICYCLES])
    raise InputError(f"{error}; for any other code, give its .stim file or its check matrices")
