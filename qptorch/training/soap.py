"""SOAP (Vyas et al., arXiv 2409.11321): Adam in the eigenbases of the gradients' second moments.

Our matrices are so small that this costs a few percent of a step, and the networks learn several times as fast.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.95, 0.99
_BASIS_STEPS, _FIRST_STEPS = 20, 4  # bases are renewed so often, and in each of the first steps
_LONGEST_SIDE = 400  # a longer one keeps its own basis


class Soap(torch.optim.Optimizer):
    """A parameter counts as a matrix, with its last axis for columns. Only true matrices decay."""

    def __init__(self, parameters: Iterable[Tensor], weight_decay: float) -> None:
        super().__init__(parameters, {"lr": 0.0, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for weights in (each for each in group["params"] if each.grad is not None):
                change = _change(weights.grad.reshape(-1, max(weights.shape[-1:], default=1)), self.state[weights])
                if weights.ndim > 1:
                    weights.mul_(1 - group["lr"] * group["weight_decay"])
                weights.sub_(change.view_as(weights), alpha=group["lr"])


def _change(gradient: Tensor, state: dict[str, Any]) -> Tensor:
    if not state:
        state.update(step=0, mean=torch.zeros_like(gradient), squares=torch.zeros_like(gradient))
    step = state["step"] = state["step"] + 1
    for side, rows in (("left", gradient), ("right", gradient.T)):
        if 1 < len(rows) <= _LONGEST_SIDE:
            moments = state[side] = rows @ rows.T + _MEMORY * state.get(side, 0)
            if step <= _FIRST_STEPS or step % _BASIS_STEPS == 0:
                state[f"{side} basis"] = torch.linalg.eigh(moments.double())[1].float()
    left, right = state.get("left basis"), state.get("right basis")

    def turned(values: Tensor, back: bool = False) -> Tensor:
        values = values if left is None else (left if back else left.T) @ values
        return values if right is None else values @ (right.T if back else right)

    mean, squares = state["mean"].lerp_(gradient, 1 - _MOMENTUM), state["squares"]
    squares.lerp_(turned(gradient).square(), 1 - _MEMORY)
    scale = (1 - _MEMORY**step) ** 0.5 / (1 - _MOMENTUM**step)
    # A new basis can meet a mean with no squares behind it.
    return turned((scale * turned(mean) / (squares.sqrt() + 1e-12)).clamp_(-1, 1), back=True)
