"""The kinds of noise that a burst can bring. A new kind is one entry in KINDS, and a new run of the training script.

Inside the package a kind's size is a rate: the mean number of events in a cycle, at a reading or at a gate, each of
which randomises what it hits. Users see strengths: the density for relaxation, and an error probability otherwise.
"""

from typing import Literal, NamedTuple

import numpy as np

from qptorch.base.errors import choose

RELAXATION = "relaxation"
LARGEST_RATE = 20.0  # random, to nine digits
Paulis = tuple[float, float, float]  # the exposure, -log(1 - 2p), of independent X, Y and Z flips for a unit of rate
_DEPOLARISED: Paulis = (0.5, 0.5, 0.5)


class NoiseKind(NamedTuple):
    acts_on: Literal["layers", "readings", "gates"]
    limit: float  # the error probability at which it is fully random
    own: Paulis = (0, 0, 0)
    partner: Paulis = (0, 0, 0)  # on the other qubit of a gate
    sensed_as: str = ""  # where syndromes can hardly tell it from another kind


# Relaxation comes from the quasiparticle density (physics/coherence.py), and so has no entry.
KINDS = {
    # Spread evenly over the layers, and not by their durations, since echoes protect the long idles.
    "dephasing": NoiseKind("layers", 0.5, own=(0, 0, 1)),
    "readout": NoiseKind("readings", 0.5),
    "gate": NoiseKind("gates", 0.75, own=_DEPOLARISED, partner=_DEPOLARISED),
    "leakage": NoiseKind("gates", 0.75, partner=_DEPOLARISED, sensed_as="gate"),
}
SENSED_KINDS = (RELAXATION, *(name for name, kind in KINDS.items() if not kind.sensed_as))


def kind_named(name: str) -> str:
    return choose("kind of noise", name, [RELAXATION, *KINDS])


def reaches_partners(kind: str) -> bool:
    return kind in KINDS and any(KINDS[kind].partner)


def rate_of(kind: str, probability: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.minimum(-np.log1p(-np.minimum(probability / KINDS[kind].limit, 1)), LARGEST_RATE)
