"""What the adaptive sensor keeps of each shot from window to window."""

import torch
from torch import Tensor

from qptorch.base.tensors import CPU
from qptorch.sensors.adaptive.model_selection import CHECKED_KINDS, Verdict
from qptorch.sensors.adaptive.network import Carry
from qptorch.sensors.adaptive.site_model import BLOCK_CYCLES

# From one fit to the next. A burst's faint tail looks like any kind, so its start must name it.
_KEPT_HARM, _KEPT_LEAD, _LARGEST_LEAD = 0.9, 0.5, 100.0


class Recall:
    """On the host. A window that raises no alarm clears a shot's part."""

    def __init__(self, shots: int, qubits: int) -> None:
        self._filters = torch.zeros(*Carry.shape(qubits), shots, dtype=torch.float32, device=CPU)
        self._verdict = Verdict.blank(shots)
        self.is_held, self._is_ahead = torch.zeros(2, shots, dtype=torch.bool, device=CPU)
        self._held: Tensor | None = None  # the rates that the last window's fits leave for this one
        self._ahead: Tensor | None = None

    def open_window(self, struck: Tensor) -> None:
        self._filters *= struck
        self._verdict = Verdict(*(each * struck for each in self._verdict))
        self.is_held, self._is_ahead = self._is_ahead & struck, torch.zeros_like(struck)
        self._held, self._ahead = self._ahead, None

    def held_rates(self, shots: Tensor) -> Tensor:
        assert self._held is not None
        return self._held.index_select(3, shots)

    def carry(self, shots: Tensor, blocks: int) -> Carry:
        return Carry(self._filters.index_select(3, shots), blocks)

    def verdict(self, shots: Tensor) -> Verdict:
        return Verdict(*(each[:, shots] for each in self._verdict))

    def keep(self, shots: Tensor, carry: Carry, verdict: Verdict) -> None:
        self._filters.index_copy_(3, shots, carry.values)
        self._verdict.harms[:, shots] = _KEPT_HARM * verdict.harms
        self._verdict.leads[:, shots] = _KEPT_LEAD * verdict.leads.clamp(min=-_LARGEST_LEAD)

    def hold(self, shots: Tensor, rates: Tensor, cycles: range) -> None:
        """Lays a fit over the next window's span, which has these of its `cycles`. Later ones repeat its last."""
        blocks = shots.new_tensor(cycles[::BLOCK_CYCLES]) + torch.arange(BLOCK_CYCLES, device=CPU)[:, None]
        moved = sum(rates.index_select(1, each) for each in (blocks // BLOCK_CYCLES).clamp(max=rates.shape[1] - 1))
        if self._ahead is None:
            self._ahead = rates.new_zeros(len(rates), blocks.shape[1], len(CHECKED_KINDS), len(self.is_held))
        self._ahead[:, :, : rates.shape[2], shots] = moved / BLOCK_CYCLES
        self._is_ahead[shots] = True
