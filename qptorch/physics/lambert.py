"""Lambert's W in log space, differentiable."""

import torch
from torch import Tensor

_NEWTON_STEPS = 3  # for 13 digits


def lambert_w_of_exp(y: Tensor) -> Tensor:
    """W0(exp(y)) for y >= 1, by Newton's method on w + log w = y. exp(y) itself would overflow."""
    with torch.no_grad():
        log = y.log()
        w = y - log + log / y
        for _ in range(_NEWTON_STEPS - 2):
            w = w * (1 + y - w.log()) / (1 + w)
    # At the root, each step that autograd sees makes further derivatives exact.
    for _ in range(2):
        w = w * (1 + y - w.log()) / (1 + w)
    return w
