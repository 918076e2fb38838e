"""What a decoder returns."""

import dataclasses

from torch import Tensor


@dataclasses.dataclass(frozen=True, kw_only=True)
class Result:
    """Tensors are on the device of the detections."""

    predictions: Tensor  # bool [shots, observables]
    converged: Tensor  # bool [shots]: BP alone sufficed in every window
    corrections: Tensor | None  # bool [shots, mechanisms]
    density: Tensor | None  # float32 [shots, cycles, qubits], from decoders that sense
    confidence: Tensor | None = None  # float32 [shots]: log-odds that the prediction is right, from tiered solvers
