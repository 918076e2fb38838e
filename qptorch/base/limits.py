"""Sizes past which input is refused before anything is allocated. docs/formats.md lists them."""

from qptorch.base.errors import InputError

QUBIT_INDEX = 1_000_000
OPERATIONS = 50_000_000  # gate targets, with REPEAT blocks unrolled
FAULT_LOCATIONS = 30_000_000  # qubits x layers
DETECTORS = 2_000_000
OBSERVABLES = 100_000
MECHANISMS = 20_000_000
FOLDED_DETECTORS = 1 << 48  # the limits above hold for what is unrolled; a run that stays folded has this one
SAMPLED_DETECTORS = 1 << 26  # Stim holds 256 shots at least, which then fill the largest array
WINDOW_DETECTORS = 120_000  # a thread's scratch takes up to 10 kB for each
DENSE_EKF_QUBITS = 1_200
SENSED_QUBITS = 10_000
ARRAY_BYTES = 2 << 30
TEXT_BYTES = 1 << 30
CHECKPOINT_BYTES = 1 << 30
WORKING_BYTES = 2 << 30  # batches and threads are sized to stay under this


def require_within(what: str, size: int, limit: int, cure: str) -> None:
    if size > limit:
        raise InputError(f"{what} is {size:,}, past the limit of {limit:,}; {cure}")
