"""Windows for a run that is too long for one."""

import math
import warnings

from qptorch.base import limits
from qptorch.circuits.model.fault_model import FaultModel, folded_of

_WINDOW_DETECTORS = 1 << 14  # enough that little is decoded twice, and few enough to stay in the cache
# A surface or bicycle code's distance is about the root of its checks. A window is so many distances long, and holds
# so many back. It also holds a share of itself back, for codes with fewer checks for their distance.
_LONG, _HELD, _HELD_SHARE = 8, 2, 0.1


def automatic_windows(model: FaultModel) -> tuple[int, int] | None:
    """A window and a stride, with a notice, if the run needs them and has the cycles for them."""
    if model.num_detectors <= limits.WINDOW_DETECTORS or model.num_cycles == 1:
        return None
    checks, span = model.num_detectors / model.num_cycles, int(folded_of(model).short.detector_spans.max())
    wanted = max(_WINDOW_DETECTORS / checks, _LONG * math.sqrt(checks), 2 * span)
    window = max(int(min(wanted, 0.95 * limits.WINDOW_DETECTORS / checks)), 2)  # cycles differ a little in size
    stride = window - int(min(max(_HELD * math.sqrt(checks), _HELD_SHARE * window, span), window / 2))
    warnings.warn(
        f"{model.num_cycles:,} cycles are too many for one window, so they are decoded in windows of {window} with a "
        f"stride of {stride}; give a window to choose your own",
        stacklevel=3,
    )
    return window, stride
