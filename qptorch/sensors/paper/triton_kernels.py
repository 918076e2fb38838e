"""The functions of torch_kernels.py, as launches of Triton kernels. Each launch states its cost."""

from collections.abc import Sequence

import torch
from torch import Tensor

from qptorch.base.interrupts import check_interrupt
from qptorch.base.sparse import SparseOperator
from qptorch.base.triton_launch import Cost
from qptorch.circuits.model.priors import PriorMap
from qptorch.sensors.interface import posteriors_of
from qptorch.sensors.paper import triton_ekf, triton_em, triton_noise
from qptorch.sensors.paper.operands import AdamStep, DensityFit, Dynamics, FilterCycle, Transition
from qptorch.sensors.paper.pseudo_measurements import PseudoMeasurement

_ITEMS, _SHOTS, _UNROLLED = (each.value for each in (triton_noise.ITEMS, triton_noise.SHOTS, triton_noise.UNROLLED))
_LINE, _SIDE, _PIVOTS = (each.value for each in (triton_ekf.LINE, triton_ekf.SIDE, triton_ekf.PIVOTS))
_RATE_OPERATIONS, _CHANNEL_OPERATIONS, _ENTRY_OPERATIONS = 80, 20, 12


def _blocks(
    items: int, shots: int, floats: int, operations: int, *products: tuple[SparseOperator, int]
) -> tuple[tuple[int, int], Cost]:
    """The grid and the cost, if an item moves so many `floats`. Each sparse product is taken so many times."""
    gathered = sum(times * matrix.columns for matrix, times in products)
    entries = sum(times * matrix.matrix.nnz for matrix, times in products)
    rows = sum(times * matrix.rows for matrix, times in products)
    trips = sum(-(-times * x.rows // max(items, 1)) * (1 + 2 * -(-x.widest_row // _UNROLLED)) for x, times in products)
    cost = Cost(
        memory_bytes=4 * shots * (items * floats + gathered),
        cache_bytes=4 * shots * (items * floats + entries) + 8 * (entries + rows) * shots // _SHOTS,
        operations=shots * (items * operations + entries * _ENTRY_OPERATIONS),
        round_trips=2 + trips,
    )
    return (-(-items // _ITEMS), shots // _SHOTS), cost


def _channels(prior_map: PriorMap, log_density: Tensor) -> Tensor:
    (sites, shots), per_site = log_density.shape, prior_map.channels_per_site
    channels, constants = log_density.new_empty(sites * per_site, shots), prior_map.constants.on(log_density.device)
    blocks = _blocks(sites, shots, 1 + per_site, _RATE_OPERATIONS + per_site * _CHANNEL_OPERATIONS)
    triton_noise.site_channels(*blocks, log_density, channels, constants, per_site // 2, sites, shots)
    return channels


def _mechanisms(prior_map: PriorMap, like: Tensor) -> tuple[Tensor, Tensor, int, int]:
    return prior_map.phi.packed.on(like.device), prior_map.background.like(like), prior_map.phi.rows, like.shape[-1]


def priors(prior_map: PriorMap, log_density: Tensor) -> Tensor:
    phi, shots = prior_map.phi, log_density.shape[1]
    channels, found = _channels(prior_map, log_density), log_density.new_empty(shots, phi.rows)
    blocks = _blocks(phi.rows, shots, 1, 8, (phi, 1))
    triton_noise.mechanism_priors(*blocks, channels, found, *_mechanisms(prior_map, log_density))
    return found


def take_adam_steps(
    prior_map: PriorMap, dynamics: Dynamics, fit: DensityFit, llrs: Tensor, steps: Sequence[AdamStep]
) -> None:
    free, device, phi, laplacian = fit.log_density[1:], llrs.device, prior_map.phi, dynamics.laplacian
    (cycles, qubits, shots), targets, per_site = free.shape, posteriors_of(llrs), prior_map.channels_per_site
    sites, learns_kappa = cycles * qubits, fit.kappa_gradient is not None
    slopes, (residuals, pulls, by_kappa) = torch.empty_like(targets), free.new_empty(3, *free.shape)
    moves = dynamics.kept.on(device), dynamics.spread.on(device), fit.kappa, qubits, sites, shots

    def diffused(values: Tensor, matrix: SparseOperator, of_logs: bool) -> Tensor:
        for _ in range(dynamics.substeps - 1):
            blocks, moved = _blocks(sites, shots, 1, 30, (matrix, cycles)), torch.empty_like(values)
            triton_em.diffuse(*blocks, values, moved, matrix.packed.on(device), *moves, OF_LOGS=of_logs)
            values = moved
        return values

    for step in steps:
        check_interrupt()
        channels = _channels(prior_map, fit.log_density.flatten(0, 1)[-prior_map.sites :])
        blocks = _blocks(phi.rows, shots, 2, 20, (phi, 1))
        triton_em.fault_sum_slopes(*blocks, channels, targets, slopes, *_mechanisms(prior_map, free))
        triton_em.dynamics_residuals(
            *_blocks(sites, shots, 3 + learns_kappa, 50, (laplacian, cycles)),
            diffused(fit.log_density[:-1], laplacian, True), free, residuals, pulls, by_kappa,
            laplacian.packed.on(device), *moves, dynamics.variance, int(learns_kappa),
        )  # fmt: skip
        operations = 50 + _RATE_OPERATIONS + per_site * _CHANNEL_OPERATIONS
        triton_em.adam_step(
            *_blocks(sites, shots, 7, operations, (phi.T, 1), (laplacian.T, cycles)), free, *fit.moments, slopes,
            residuals, diffused(pulls, laplacian.T, False), phi.T.packed.on(device), prior_map.constants.on(device),
            per_site // 2, prior_map.sites - sites, laplacian.T.packed.on(device), *moves, *step.corrected(),
        )  # fmt: skip
    if fit.kappa_gradient is not None:
        fit.kappa_gradient.copy_(by_kappa.sum((0, 1)) * dynamics.substeps)  # the substeps commute


def propagated(transition: Transition, log_density: Tensor) -> Tensor:
    after, matrix = torch.empty_like(log_density), transition.sparse
    blocks = _blocks(matrix.rows, after.shape[1], 1, 30, (matrix, 1))
    triton_ekf.propagate(*blocks, log_density, after, matrix.packed.on(after.device), *after.shape)
    return after


def measurements(
    pseudo: PseudoMeasurement, log_density: Tensor, priors: Tensor, llrs: Tensor, floor: float, ceiling: float
) -> Tensor:
    (sites, stride), (shots, mechanisms), shares = log_density.shape, llrs.shape, pseudo.shares
    found, per_site, entries = torch.empty_like(log_density), pseudo.prior_map.channels_per_site, shares.matrix.nnz
    cost = Cost(
        memory_bytes=8 * shots * (sites + mechanisms),
        cache_bytes=8 * shots * (sites + shares.rows + 2 * entries) + 2 * shots * entries,
        operations=shots * (sites * _RATE_OPERATIONS + shares.rows * (_CHANNEL_OPERATIONS + 60 * shares.widest_row)),
        round_trips=2 + per_site * (1 + 3 * shares.widest_row),
    )
    tables = (each.on(llrs.device) for each in (shares.packed, pseudo.z_table, pseudo.prior_map.constants))
    triton_ekf.measure(
        (shots, -(-sites // _LINE)), cost, log_density, found, priors.contiguous(), llrs.contiguous(), *tables,
        per_site // 2, sites, mechanisms, stride, floor, ceiling,
    )  # fmt: skip
    return found


def filter_cycle(transition: Transition, cycle: FilterCycle) -> None:
    (shots, qubits, _), matrix, (before, after) = cycle.covariance.shape, transition.sparse, cycle.log_density
    triton_ekf.filter_cycle(
        (shots,), _filter_cost(matrix, shots, cycle.advances), before, after, cycle.measurements,
        cycle.is_measured.view(torch.int8), cycle.covariance, before.new_empty(shots, 3 + 2 * _PIVOTS + qubits, qubits),
        matrix.packed.on(before.device), qubits, before.shape[1], transition.process_variance,
        transition.measurement_variance, int(cycle.advances),
    )  # fmt: skip


def _filter_cost(matrix: SparseOperator, shots: int, advances: bool) -> Cost:
    """No pass over the covariance is taken to stay in a cache."""
    qubits, entries, trips = matrix.rows, matrix.matrix.nnz, 2 + 2 * -(-matrix.widest_row // _UNROLLED)
    square, side, blocks = 4 * qubits**2, -(-qubits // _SIDE), -(-qubits // _PIVOTS)
    tiles, vectors = side**2, 12 * entries + (36 + 4 * side) * qubits
    if not advances:
        return Cost(shots * square, shots * (square + vectors), shots * 8 * tiles * _SIDE**2, trips + tiles)
    passes, gathers = (4 + 2 * blocks + 2) * square, 2 * (4 * entries * qubits + 12 * entries * side - square)
    panels = blocks * 4 * _PIVOTS * qubits * (3 + 2 * side)
    operations = tiles * _SIDE**2 * (2 * matrix.widest_row * _ENTRY_OPERATIONS + blocks * (_PIVOTS + 20))
    round_trips = (2 * tiles + 1) * trips + blocks * (_PIVOTS + side + tiles) + tiles
    return Cost(shots * passes, shots * (passes + gathers + panels + vectors), shots * operations, round_trips)
