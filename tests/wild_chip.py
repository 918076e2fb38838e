"""A distance-5 memory, and bursts of any kind on it."""

import functools

from problems import noisy_circuit

import qptorch
from qptorch.physics.wild import wild_burst

PLACE = (8.85, 8.85)


@functools.cache
def chip():
    return qptorch.FaultModel.from_stim_circuit(noisy_circuit(distance=5, rounds=30, p=0.001), pitch_mm=1.77)


def burst_of(kind, strength, extent="region", **options):
    shape = {"extent": extent, "course": "lasting", "onset_us": 0, "xy_mm": PLACE, "spread_mm": 5.5, **options}
    return wild_burst(kind, 1, chip().t_us, chip().xy_mm, strength=strength, **shape)
