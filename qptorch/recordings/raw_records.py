"""Whether sparse bits are a circuit's detections or its raw records, where both have the same width.

A repetition code's records are about as sparse as its detections. But many shots hold just one fault, and only the
right reading shows that.
"""

import numpy as np
import scipy.sparse

from qptorch.base.bits import ShotBits
from qptorch.base.errors import InputError
from qptorch.circuits.model.tracing import mechanisms_like
from qptorch.circuits.parsing.error_models import listed_errors
from qptorch.circuits.parsing.layers import with_ticks
from qptorch.circuits.parsing.records import RecordConverter
from qptorch.recordings.generic import generic_models

_MOST_DETECTORS = 2000  # longer records are dense, and few of their shots hold just one fault
_SHOTS, _LEAST_LEAD = 2048, 4


def reads_as_records(converter: RecordConverter, bits: ShotBits) -> bool | None:
    """`bits` have the width of records. None if they do not tell."""
    circuit, bits = converter.circuit, bits.rows(slice(_SHOTS))
    if not 0 < circuit.num_detectors <= min(_MOST_DETECTORS, bits.width) or not bits.values.any():
        return None
    try:
        model = generic_models(with_ticks(circuit))[-1]
    except (InputError, ValueError):
        return None
    checks = listed_errors(model, (circuit.num_detectors, circuit.num_observables))[0][: circuit.num_detectors]
    as_detections, as_records = (
        int(np.sum(mechanisms_like(scipy.sparse.csc_array(each.dense().numpy().T), checks) >= 0))
        for each in (bits.leading(circuit.num_detectors), converter(bits, None)[0])
    )
    if abs(as_records - as_detections) < max(_LEAST_LEAD, min(as_records, as_detections) / 2):
        return None
    return as_records > as_detections
