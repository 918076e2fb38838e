"""What the Triton kernels of both algorithms share: sparse products, and the way from log density to priors.

Arrays are [items, padded shots]. A program owns a block of items and one of shots, so that loads are whole lines.
"""

import math

import triton
import triton.language as tl

from qptorch.base.tensors import SHOT_MULTIPLE
from qptorch.base.triton_launch import kernel
from qptorch.sensors.paper.operands import LOG_DENSITY_RANGE

ITEMS, SHOTS, UNROLLED = tl.constexpr(16), tl.constexpr(SHOT_MULTIPLE), tl.constexpr(3)
LEAST_LOG_DENSITY, MOST_LOG_DENSITY = map(tl.constexpr, LOG_DENSITY_RANGE)
LOG_FOUR_PI = tl.constexpr(math.log(4 * math.pi))


@triton.jit
def own_block(items: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The program's items as a column, its shots as a row, and which of the items exist."""
    item = tl.program_id(0).to(tl.int64) * ITEMS + tl.arange(0, ITEMS)[:, None]
    return item, tl.program_id(1) * SHOTS + tl.arange(0, SHOTS)[None, :], item < items


@triton.jit
def row_of(matrix: tl.tensor, row: tl.tensor, real: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Where its entries start, and how many they are. The matrix is as `SparseOperator.packed` has it."""
    first = tl.load(matrix + row, real, 0)
    return matrix + first, (tl.load(matrix + row + 1, real, 0) - first) // 2


@triton.jit
def entry_of(entries: tl.tensor, count: tl.tensor, step: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Its column and its value, or zeros."""
    value = tl.load(entries + 2 * step + 1, step < count, 0).to(tl.float32, bitcast=True)
    return tl.load(entries + 2 * step, step < count, 0).to(tl.int64), value


@triton.jit
def product(
    matrix: tl.tensor, row: tl.tensor, real: tl.tensor, dense: tl.tensor, stride: tl.tensor, OF_LOGS: tl.constexpr
) -> tl.tensor:
    """Those rows times the items that lie `stride` apart from the pointers `dense`, or times their exponentials."""
    entries, count = row_of(matrix, row, real)
    total = tl.zeros((dense + row).shape, tl.float32)
    for step in range(0, tl.max(count), UNROLLED):
        for offset in tl.static_range(UNROLLED):
            column, value = entry_of(entries, count, step + offset)
            item = tl.load(dense + column * stride, step + offset < count, 0.0)
            total += value * (tl.exp(item) if OF_LOGS else item)
    return total


@triton.jit
def limit_log_density(log_density: tl.tensor) -> tl.tensor:
    return tl.minimum(tl.maximum(log_density, LEAST_LOG_DENSITY), MOST_LOG_DENSITY)


@triton.jit
def _decayed(x: tl.tensor) -> tl.tensor:
    """1 - exp(-x), to the last digits near zero."""
    series = x * (1.0 - x * (1.0 / 2 - x * (1.0 / 6 - x * (1.0 / 24 - x * (1.0 / 120)))))
    return tl.where(x < 0.125, series, 1.0 - tl.exp(-x))


@triton.jit
def rates_of(log_density: tl.tensor, constants: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """1/T1 and the pure dephasing rate, each with its derivative. `constants` is that of `PriorMap`."""
    y = LOG_FOUR_PI - 2.0 * log_density
    w = y - tl.log(y) * (1.0 - 1.0 / y)
    w = w * (1.0 + y - tl.log(w)) / (1.0 + w)  # Lambert's W of exp(y), after one of Newton's steps
    density = tl.exp(log_density)
    excess, dephasing = tl.load(constants + 1) * density, tl.load(constants + 2) * density / tl.sqrt(w)
    return tl.load(constants) + excess, excess, dephasing, dephasing * (2.0 + w) / (1.0 + w)


@triton.jit
def duration_of(constants: tl.tensor, index: tl.tensor) -> tl.tensor:
    return tl.load(constants + 3 + index)


@triton.jit
def pauli_probabilities(relaxation: tl.tensor, dephasing: tl.tensor, dt: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    lost = _decayed(0.5 * dt * relaxation)
    return 0.25 * lost * (2.0 - lost), 0.25 * lost * lost + 0.5 * (1.0 - lost) * _decayed(dt * dephasing)


@triton.jit
def pauli_slopes(
    relaxation: tl.tensor, relaxation_slope: tl.tensor, dephasing: tl.tensor, dephasing_slope: tl.tensor, dt: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    lost, dephased = _decayed(0.5 * dt * relaxation), _decayed(dt * dephasing)
    lost_slope, dephased_slope = 0.5 * dt * relaxation_slope * (1.0 - lost), dt * dephasing_slope * (1.0 - dephased)
    return 0.5 * (1.0 - lost) * lost_slope, 0.5 * ((lost - dephased) * lost_slope + (1.0 - lost) * dephased_slope)


@kernel()
def site_channels(
    log_density: tl.tensor, channels: tl.tensor, constants: tl.tensor, durations: tl.tensor, sites: tl.tensor,
    shots: tl.tensor,
) -> None:  # fmt: skip
    site, shot, real = own_block(sites)
    relaxation, _, dephasing, _ = rates_of(tl.load(log_density + site * shots + shot, real, -9.0), constants)
    for index in range(durations):
        p_x, p_z = pauli_probabilities(relaxation, dephasing, duration_of(constants, index))
        place = channels + 2 * (site * durations + index) * shots + shot
        tl.store(place, p_x, real)
        tl.store(place + shots, p_z, real)


@triton.jit
def prior_of(fault_sum: tl.tensor, background: tl.tensor) -> tl.tensor:
    return background + (1.0 - 2.0 * background) * tl.minimum(fault_sum, 0.5)


@kernel()
def mechanism_priors(
    channels: tl.tensor, priors: tl.tensor, phi: tl.tensor, background: tl.tensor, mechanisms: tl.tensor,
    shots: tl.tensor,
) -> None:  # fmt: skip
    """The priors have shots first, as BP takes them."""
    mechanism, shot, real = own_block(mechanisms)
    fault_sum = product(phi, mechanism, real, channels + shot, shots, False)
    prior = prior_of(fault_sum, tl.load(background + mechanism, real, 0.0))
    tl.store(priors + shot.to(tl.int64) * mechanisms + mechanism, prior, real)
