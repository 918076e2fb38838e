"""The Triton kernels of Algorithm 2, as in native/paper/. But for the first, a program owns one shot."""

import triton
import triton.language as tl

from qptorch.base.triton_launch import kernel
from qptorch.circuits.model import priors as prior_limits
from qptorch.sensors.paper import pseudo_measurements
from qptorch.sensors.paper.triton_noise import (
    UNROLLED,
    duration_of,
    entry_of,
    limit_log_density,
    own_block,
    pauli_probabilities,
    product,
    rates_of,
    row_of,
)

LINE, SIDE, PIVOTS = tl.constexpr(128), tl.constexpr(32), tl.constexpr(16)  # of a vector, a tile and a block
MIN_PRIOR, TABLE_SIZE = tl.constexpr(prior_limits.MIN_PRIOR), tl.constexpr(pseudo_measurements.TABLE_SIZE)
TABLE_START, TABLE_STEP = tl.constexpr(pseudo_measurements.TABLE_START), tl.constexpr(pseudo_measurements.TABLE_STEP)


@kernel()
def propagate(before: tl.tensor, after: tl.tensor, transition: tl.tensor, qubits: tl.tensor, shots: tl.tensor) -> None:
    qubit, shot, real = own_block(qubits)
    moved = tl.where(real, product(transition, qubit, real, before + shot, shots, True), 1.0)
    tl.store(after + qubit * shots + shot, limit_log_density(tl.log(moved)), real)


@triton.jit
def _density_from_x(p_x: tl.tensor, dt: tl.tensor, constants: tl.tensor) -> tl.tensor:
    lost = tl.minimum(4.0 * p_x, 1 - 1e-6)
    series = lost * (1.0 + lost * (1.0 / 2 + lost * (1.0 / 3 + lost * (1.0 / 4 + lost * (1.0 / 5)))))
    return (tl.where(lost < 0.05, series, -tl.log(1.0 - lost)) / dt - tl.load(constants)) / tl.load(constants + 1)


@triton.jit
def _density_from_z(p_z: tl.tensor, table: tl.tensor) -> tl.tensor:
    place = (tl.log(tl.maximum(p_z, MIN_PRIOR)) - TABLE_START) / TABLE_STEP
    return tl.load(table + (tl.minimum(tl.maximum(place, 0.0), TABLE_SIZE - 1) + 0.5).to(tl.int32))


@kernel(threads=LINE.value)
def measure(
    log_density: tl.tensor, measurements: tl.tensor, priors: tl.tensor, llrs: tl.tensor, shares: tl.tensor,
    z_table: tl.tensor, constants: tl.tensor, durations: tl.tensor, sites: tl.tensor, mechanisms: tl.tensor,
    stride: tl.tensor, floor: tl.tensor, ceiling: tl.tensor,
) -> None:  # fmt: skip
    """The priors and the LLRs have shots first. The grid's second axis is over the sites."""
    shot, site = tl.program_id(0).to(tl.int64), tl.program_id(1).to(tl.int64) * LINE + tl.arange(0, LINE)
    real, own = site < sites, site * stride + shot
    relaxation, _, dephasing, _ = rates_of(tl.load(log_density + own, real, -9.0), constants)
    mean = tl.zeros([LINE], tl.float32)
    for index in range(durations):
        dt = duration_of(constants, index)
        p_x, p_z = pauli_probabilities(relaxation, dephasing, dt)
        for is_z in tl.static_range(2):
            entries, count = row_of(shares, 2 * (site * durations + index) + is_z, real)
            for step in range(tl.max(count)):
                mechanism, share = entry_of(entries, count, step)
                place = shot * mechanisms + mechanism
                prior = tl.maximum(tl.load(priors + place, step < count, 1.0), MIN_PRIOR)
                gain = tl.sigmoid(-tl.load(llrs + place, step < count, 0.0)) / prior
                if is_z:
                    mean += share * _density_from_z(p_z * gain, z_table + index * TABLE_SIZE)
                else:
                    mean += share * _density_from_x(p_x * gain, dt, constants)
    tl.store(measurements + own, tl.log(tl.minimum(tl.maximum(mean, floor), ceiling)), real)


@triton.jit
def _tile(index: tl.tensor, qubits: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The rows and the columns of a square's tile."""
    tiles = tl.cdiv(qubits, SIDE)
    return index // tiles * SIDE + tl.arange(0, SIDE)[:, None], index % tiles * SIDE + tl.arange(0, SIDE)[None, :]


@triton.jit
def _multiply_by_jacobian(
    square: tl.tensor, result: tl.tensor, transition: tl.tensor, density: tl.tensor, moved: tl.tensor,
    qubits: tl.tensor, added: tl.tensor,
) -> None:  # fmt: skip
    """result = (F x square)^T + added I, where F_ij = A_ij x_j / (A x)_i is as sparse as A."""
    for index in range(tl.cdiv(qubits, SIDE) * tl.cdiv(qubits, SIDE)):
        i, j = _tile(index, qubits)
        entries, count = row_of(transition, i, i < qubits)
        total = tl.zeros([SIDE, SIDE], tl.float32)
        for step in range(0, tl.max(count), UNROLLED):
            for offset in tl.static_range(UNROLLED):
                k, value = entry_of(entries, count, step + offset)
                row = tl.load(square + k.to(tl.int32) * qubits + j, (step + offset < count) & (j < qubits), 0.0)
                total += value * tl.load(density + k) * row
        total = total / tl.load(moved + i, i < qubits, 1.0) + tl.where(i == j, added, 0.0)
        tl.store(result + j * qubits + i, total, (i < qubits) & (j < qubits))
    tl.debug_barrier()


@triton.jit
def _swept(block: tl.tensor) -> tl.tensor:
    """Sweeping a symmetric matrix on every pivot leaves minus its inverse."""
    k = tl.arange(0, PIVOTS)
    for pivot in range(PIVOTS):
        row = tl.sum(tl.where(k[:, None] == pivot, block, 0.0), 0)
        scale = 1.0 / tl.sum(tl.where(k == pivot, row, 0.0))
        row = tl.where(k == pivot, -1.0, row)
        rest = tl.where((k[:, None] == pivot) | (k[None, :] == pivot), 0.0, block)
        block = rest - row[:, None] * scale * row[None, :]
    return block


@triton.jit
def _sweep_block(square: tl.tensor, panel: tl.tensor, solved: tl.tensor, first: tl.tensor, qubits: tl.tensor) -> None:
    """The same on a block of pivots, whose rows are the panel. Products are not cut to TF32."""
    down, across = tl.arange(0, PIVOTS)[:, None], tl.arange(0, PIVOTS)[None, :]
    pivot_rows, real = square + (first + down) * qubits, first + down < qubits
    block = tl.load(pivot_rows + first + across, real & (first + across < qubits), 0.0)
    swept = _swept(tl.where((down == across) & ~real, 1.0, block))
    for start in range(0, qubits, SIDE):
        j = start + tl.arange(0, SIDE)[None, :]
        rows = tl.load(pivot_rows + j, real & (j < qubits), 0.0)
        rows = tl.where((j >= first) & (j < first + PIVOTS), tl.where(j == first + down, -1.0, 0.0), rows)
        tl.store(panel + down * qubits + j, rows, j < qubits)
        tl.store(solved + down * qubits + j, tl.dot(swept, rows, input_precision="ieee"), j < qubits)
    tl.debug_barrier()
    for index in range(tl.cdiv(qubits, SIDE) * tl.cdiv(qubits, SIDE)):
        i, j = _tile(index, qubits)
        inside = (i < qubits) & (j < qubits)
        stays = ((i < first) | (i >= first + PIVOTS)) & ((j < first) | (j >= first + PIVOTS))
        left = tl.load(panel + across * qubits + i, i < qubits, 0.0)
        right = tl.load(solved + down * qubits + j, j < qubits, 0.0)
        rest = tl.load(square + i * qubits + j, inside & stays, 0.0)
        tl.store(square + i * qubits + j, tl.dot(left, right, rest, input_precision="ieee"), inside)
    tl.debug_barrier()


@kernel(registers=128)
def filter_cycle(
    before: tl.tensor, after: tl.tensor, measurements: tl.tensor, is_measured: tl.tensor, covariances: tl.tensor,
    scratch: tl.tensor, transition: tl.tensor, qubits: tl.tensor, stride: tl.tensor, process_variance: tl.tensor,
    noise: tl.tensor, advances: tl.tensor,
) -> None:  # fmt: skip
    """`scratch` is [shots, 3 + 2 PIVOTS + qubits, qubits]."""
    shot = tl.program_id(0).to(tl.int64)
    covariance, density = covariances + shot * qubits * qubits, scratch + shot * (3 + 2 * PIVOTS + qubits) * qubits
    moved, innovation, panel = density + qubits, density + 2 * qubits, density + 3 * qubits
    solved, half = panel + PIVOTS * qubits, panel + 2 * PIVOTS * qubits
    for first in range(0, qubits, LINE):
        qubit = first + tl.arange(0, LINE)
        real, own = qubit < qubits, qubit.to(tl.int64) * stride + shot
        mean = tl.where(real, product(transition, qubit, real, before + shot, stride, True), 1.0)
        surprise = (tl.load(measurements + own, real, 0.0) - tl.log(mean)) / noise
        tl.store(density + qubit, tl.exp(tl.load(before + own, real, 0.0)), real)
        tl.store(moved + qubit, mean, real)
        tl.store(innovation + qubit, tl.where(tl.load(is_measured + qubit, real, 0) != 0, surprise, 0.0), real)
    tl.debug_barrier()

    if advances:
        _multiply_by_jacobian(covariance, half, transition, density, moved, qubits, 0.0)
        _multiply_by_jacobian(half, covariance, transition, density, moved, qubits, process_variance + noise)
        for first in range(0, qubits, PIVOTS):
            _sweep_block(covariance, panel, solved, first, qubits)

    for first in range(0, qubits, SIDE):
        row = first + tl.arange(0, SIDE)
        change = tl.zeros([SIDE, SIDE], tl.float32)
        for start in range(0, qubits, SIDE):
            i, j = row[:, None], start + tl.arange(0, SIDE)[None, :]
            inside = (i < qubits) & (j < qubits)
            tile = tl.load(covariance + i * qubits + j, inside, 0.0)
            if advances:
                tile = noise * noise * tile + tl.where(i == j, noise, 0.0)
                tl.store(covariance + i * qubits + j, tile, inside)
            change += tile * tl.load(innovation + j, j < qubits, 0.0)
        estimate = tl.log(tl.load(moved + row, row < qubits, 1.0)) + tl.sum(change, 1)
        tl.store(after + row.to(tl.int64) * stride + shot, limit_log_density(estimate), row < qubits)
