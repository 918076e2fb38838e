"""The learned sensor's network: residual convolutions in time, on qubits, on patches of qubits and on the whole chip.

The first two levels share their weights across the chip, and so serve any layout. The third has weights for each
detector and mechanism of one chip. States are [steps, nodes, shots, channels], and a step is a few cycles.
"""

from typing import NamedTuple

import torch
from pydantic import Field
from torch import Tensor, nn

from qptorch.base import native
from qptorch.base.settings import Settings
from qptorch.base.sparse import SparseOperator, suits_native_kernels
from qptorch.sensors.adaptive.model_selection import CANDIDATE_KINDS

KIND_COUNT = len(CANDIDATE_KINDS)
STEADY_STEPS = (3, 7)  # over which a check's value is averaged
SITE_INPUTS, SITE_CONTEXTS, SLOT_INPUTS = 3 * KIND_COUNT + len(STEADY_STEPS), 2 * KIND_COUNT, 4
_CHIP_DILATIONS, _QUBIT_DILATIONS, _PATCH_DILATIONS, _STRETCH_DILATIONS = (1, 1, 2), (1, 3), (1, 2, 4, 1), (1, 1)
_LARGEST_LOG_RATE, _LARGEST_LOG_FACTOR = 2.5, 20.0
_FIRST_LOG_RATE, _FIRST_CHIP_LOG_RATE = -6.0, -4.5  # small beside the background, which is higher on a real chip
Pool = SparseOperator  # of weighted means


class Shape(Settings):
    """A width of zero leaves that level out."""

    step_cycles: int = Field(1, ge=1, le=64)
    qubit_width: int = Field(0, ge=0, le=256)
    coarse_width: int = Field(0, ge=0, le=512)  # of patches and stretches
    chip_width: int = Field(0, ge=0, le=1024)
    # What the chip's level reads and writes in each cycle.
    slots: int = Field(0, ge=0)
    qubits: int = Field(0, ge=0)
    mechanism_types: int = Field(0, ge=0)


class SiteInputs(NamedTuple):
    values: Tensor  # [SITE_INPUTS, steps, qubits, shots]
    context: Tensor  # [steps, qubits, 1, SITE_CONTEXTS]: what is the same in every shot
    near_qubits: Pool
    to_patches: Pool
    near_patches: Pool
    from_patches: Pool
    to_stretches: Pool
    from_stretches: Pool


class Outputs(NamedTuple):
    rates: Tensor  # [kinds, steps, qubits, shots]
    log_factors: Tensor | None  # [steps, step cycles x mechanism types, shots], on the mechanisms' exposures


class Block(nn.Module):
    """Each node hears itself, itself `dilation` steps away on both sides and, if it has any, its neighbours."""

    def __init__(self, width: int, dilation: int, has_neighbours: bool) -> None:
        super().__init__()
        taps, self.dilation = 3 + has_neighbours, dilation
        self.taps = nn.Parameter(torch.randn(taps, width, width) / (taps * width) ** 0.5)
        self.bias = nn.Parameter(torch.zeros(width))
        self.out = nn.Parameter(torch.randn(width, width) * 0.3 / width**0.5)

    def forward(self, state: Tensor, neighbours: Pool | None = None) -> Tensor:
        module = native.kernels() if suits_native_kernels(state, self.out) else None
        if module and neighbours and len(self.bias) % module.CHANNELS_TOGETHER == 0:
            weights = (each.detach().numpy() for each in (self.taps, self.bias, self.out))
            arrays = state.detach().numpy(), (next_state := state.new_empty(state.shape)).numpy()
            module.apply_block(*weights, self.dilation, neighbours.compiled, *arrays)
            return next_state
        rows, offset = state.flatten(0, 2), self.dilation * state.shape[1] * state.shape[2]
        own, earlier, later, *others = self.taps
        hidden = torch.addmm(self.bias, rows, own)
        if offset < len(rows):
            hidden[offset:].addmm_(rows[:-offset], earlier)
            hidden[:-offset].addmm_(rows[offset:], later)
        if neighbours:
            hidden.addmm_(_in_space(neighbours, state).flatten(0, 2), others[0])
        return torch.addmm(rows, hidden.relu_(), self.out).view_as(state)


def _in_space(pool: Pool, state: Tensor) -> Tensor:
    return pool(state.flatten(2)).unflatten(2, state.shape[2:])


def _in_time(pool: Pool, state: Tensor) -> Tensor:
    return pool(state.flatten(1)).unflatten(1, state.shape[1:])


def _zeroed(layer: nn.Linear) -> nn.Linear:
    for weights in layer.parameters():
        nn.init.zeros_(weights)
    return layer


class _Detour(nn.Module):
    """Blocks on coarser nodes, where more channels cost little."""

    def __init__(self, width: int, own_width: int, dilations: tuple[int, ...]) -> None:
        super().__init__()
        self.down, self.up = nn.Linear(width, own_width), _zeroed(nn.Linear(own_width, width))
        self.blocks = nn.ModuleList(Block(own_width, dilation, True) for dilation in dilations)

    def forward(self, coarse: Tensor, neighbours: Pool) -> Tensor:
        state = self.down(coarse)
        for block in self.blocks:
            state = block(state, neighbours)
        return self.up(state)


class _SiteLevels(nn.Module):
    """Patches show when a burst is, and of what kind. Stretches of time show just which qubits it covers."""

    def __init__(self, width: int, coarse_width: int, qubits: int) -> None:
        """With a number of `qubits`, each also has a state of its own to start from."""
        super().__init__()
        self.own = nn.Parameter(torch.zeros(qubits, 1, width)) if qubits else None
        self.read, self.context = nn.Linear(SITE_INPUTS, width, bias=False), nn.Linear(SITE_CONTEXTS, width)
        self.before, self.after = (Block(width, dilation, True) for dilation in _QUBIT_DILATIONS)
        self.patches = _Detour(width, coarse_width, _PATCH_DILATIONS)
        self.stretches = _Detour(width, coarse_width, _STRETCH_DILATIONS)
        self.write = _zeroed(nn.Linear(width, KIND_COUNT))

    def forward(self, sites: SiteInputs) -> Tensor:
        shape = sites.values.shape[1:]
        context = self.context(sites.context) + (0 if self.own is None else self.own)
        state = (sites.values.flatten(1).T @ self.read.weight.T).unflatten(0, shape).add_(context)
        state = self.before(state, sites.near_qubits)
        patches = self.patches(_in_space(sites.to_patches, state), sites.near_patches)
        state = _in_space(sites.from_patches, patches) + state
        stretches = self.stretches(_in_time(sites.to_stretches, state), sites.near_qubits)
        state = self.after(_in_time(sites.from_stretches, stretches) + state, sites.near_qubits)
        return torch.addmm(self.write.bias[:, None], self.write.weight, state.flatten(0, 2).T).unflatten(1, shape)


class _ChipLevel(nn.Module):
    def __init__(self, shape: Shape) -> None:
        super().__init__()
        width = shape.chip_width
        self.read = nn.Linear(shape.step_cycles * shape.slots * SLOT_INPUTS, width)
        self.blocks = nn.ModuleList(Block(width, dilation, False) for dilation in _CHIP_DILATIONS)
        self.norm = nn.LayerNorm(width)
        outputs = KIND_COUNT * shape.qubits + shape.step_cycles * shape.mechanism_types
        self.write = _zeroed(nn.Linear(width, outputs))

    def forward(self, slots: Tensor) -> Tensor:
        """From [steps, shots, inputs] to [steps, outputs, shots]."""
        state = self.read(slots)[:, None]
        for block in self.blocks:
            state = block(state)
        state, weights = self.norm(state[:, 0]), self.write.weight
        return torch.baddbmm(self.write.bias[:, None], weights.expand(len(state), -1, -1), state.mT)


class SyndromeNetwork(nn.Module):
    """Its last layers start at zero, and it then gives nearly the background's priors."""

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.shape = shape
        self.sites = _SiteLevels(shape.qubit_width, shape.coarse_width, shape.qubits) if shape.qubit_width else None
        self.chip = _ChipLevel(shape) if shape.chip_width else None

    def forward(self, sites: SiteInputs | None, slots: Tensor | None) -> Outputs:
        log_rates, log_factors = _FIRST_CHIP_LOG_RATE if self.chip else _FIRST_LOG_RATE, None
        log_rates = self.sites(sites) + log_rates if self.sites else log_rates
        if self.chip:
            written, count = self.chip(slots), KIND_COUNT * self.shape.qubits
            log_rates = log_rates + written[:, :count].unflatten(1, (KIND_COUNT, self.shape.qubits)).transpose(0, 1)
            if self.shape.mechanism_types:
                log_factors = written[:, count:].clamp(-_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR)
        assert isinstance(log_rates, Tensor)
        return Outputs(log_rates.clamp(-_LARGEST_LOG_FACTOR, _LARGEST_LOG_RATE).exp(), log_factors)
