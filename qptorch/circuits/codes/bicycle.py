"""Bivariate bicycle codes (Bravyi et al., Nature 627, 778)."""

import re

import numpy as np
import stim

from qptorch.base import limits
from qptorch.base.errors import InputError, require_count, unknown_choice
from qptorch.circuits.codes.css import logical_operators, supports
from qptorch.circuits.codes.memory import CssLayout, memory_circuit, require_pitch
from qptorch.circuits.codes.noise import noise_levels

NAMED_ORDERS = {"72,12,6": (6, 6), "144,12,12": (12, 6)}
# Which of its six neighbours each check meets in each of the seven CNOT layers.
_SEVEN_LAYERS = {"X": [None, 1, 4, 3, 5, 0, 2], "Z": [3, 5, 0, 1, 2, 4, None]}


def bicycle_code(
    code: str | tuple[int, int] = "72,12,6",
    *,
    cycles: int,
    basis: str = "Z",
    a: str = "x^3 + y + y^2",
    b: str = "y^3 + x + x^2",
    pitch_mm: float = 40 / 13,
    noise: float = 0.0,
    noise_model: str = "uniform",
) -> stim.Circuit:
    """A memory experiment on a square grid centred on the origin.

    `code` is "72,12,6", "144,12,12", or the orders (l, m) of x and y in the polynomials `a` and `b`.
    Two trinomials get the seven-layer schedule; other polynomials measure X checks first, then Z checks.
    `noise` and `noise_model` are as for `surface_code`.

    >>> bicycle_code("144,12,12", cycles=2).num_observables
    12
    """
    if isinstance(code, str):
        name = re.sub(r"[][\s]", "", code)
        if name not in NAMED_ORDERS:
            raise unknown_choice("bicycle code", code, NAMED_ORDERS)
        code = NAMED_ORDERS[name]
    rows, columns = (require_count("the order of x and y", order) for order in code)
    size = rows * columns
    limits.require_within("the number of qubits", 4 * size, limits.SENSED_QUBITS, "use smaller orders")
    i, j = np.divmod(np.arange(size), columns)

    def shifts(polynomial: str, sign: int, first_qubit: int) -> list[np.ndarray]:
        terms = _monomials(polynomial, rows, columns)
        return [first_qubit + (i + sign * p) % rows * columns + (j + sign * q) % columns for p, q in terms]

    neighbours = {"X": shifts(a, 1, 0) + shifts(b, 1, size), "Z": shifts(b, -1, 0) + shifts(a, -1, size)}
    ancillas = {"X": range(2 * size, 3 * size), "Z": range(3 * size, 4 * size)}
    weight = len(neighbours["X"])
    schedule = _SEVEN_LAYERS
    if (weight, len(shifts(a, 1, 0))) != (6, 3):
        schedule = {"X": [*range(weight), *[None] * weight], "Z": [*[None] * weight, *range(weight)]}
    layers = [
        ([] if x is None else list(zip(ancillas["X"], neighbours["X"][x], strict=True)))
        + ([] if z is None else list(zip(neighbours["Z"][z], ancillas["Z"], strict=True)))
        for x, z in zip(schedule["X"], schedule["Z"], strict=True)
    ]
    supports = {kind: np.stack(neighbours[kind], axis=1) for kind in "XZ"}
    grid = np.concatenate([np.stack([2 * i + di, 2 * j + dj], 1) for di, dj in [(1, 0), (0, 1), (0, 0), (1, 1)]])
    layout = CssLayout(
        xy_mm=(grid - grid.mean(0)) * require_pitch(pitch_mm),
        data=range(2 * size),
        checks={kind: dict(zip(ancillas[kind], supports[kind].tolist(), strict=True)) for kind in "XZ"},
        logicals={"X": _logicals(supports["X"], supports["Z"]), "Z": _logicals(supports["Z"], supports["X"])},
        cnot_layers=layers,
    )
    return memory_circuit(layout, cycles, basis, noise_levels(noise, noise_model))


def _monomials(polynomial: str, rows: int, columns: int) -> list[tuple[int, int]]:
    terms = []
    for term in re.sub(r"\s", "", polynomial).lower().replace("**", "^").split("+"):
        if term != "1" and not re.fullmatch(r"([xy](\^?\d+)?\*?)+", term):
            raise InputError(f"cannot read the term {term!r} of {polynomial!r}; write it like 'x^3 + x*y + 1'")
        p, q = (sum(int(power or 1) for power in re.findall(letter + r"\^?(\d*)", term)) for letter in "xy")
        terms.append((p % rows, q % columns))
    if len(set(terms)) < len(terms):
        raise InputError(f"two terms of {polynomial!r} are equal at orders ({rows}, {columns})")
    return terms


def _logicals(own_checks: np.ndarray, other_checks: np.ndarray) -> list[list[int]]:
    own, other = np.zeros((2, len(own_checks), 2 * len(own_checks)), np.uint8)
    np.put_along_axis(own, own_checks, 1, axis=1)
    np.put_along_axis(other, other_checks, 1, axis=1)
    if not len(logicals := logical_operators(own, other)):
        raise InputError("these polynomials give a code with no logical qubit")
    return supports(logicals)
