"""The Triton kernels of a step of Algorithm 1, as in native/paper/adam.cpp. Arrays are as in triton_noise.py."""

import triton
import triton.language as tl

from qptorch.base.triton_launch import kernel
from qptorch.circuits.model import priors
from qptorch.sensors.paper import operands
from qptorch.sensors.paper.triton_noise import (
    duration_of,
    limit_log_density,
    own_block,
    pauli_slopes,
    prior_of,
    product,
    rates_of,
)

MIN_PRIOR, MAX_PRIOR = tl.constexpr(priors.MIN_PRIOR), tl.constexpr(priors.MAX_PRIOR)
MEAN_DECAY, SQUARE_DECAY = map(tl.constexpr, operands.ADAM_DECAYS)
EPSILON = tl.constexpr(operands.ADAM_EPSILON)


@kernel(threads=128)
def fault_sum_slopes(
    channels: tl.tensor, targets: tl.tensor, slopes: tl.tensor, phi: tl.tensor, background: tl.tensor,
    mechanisms: tl.tensor, shots: tl.tensor,
) -> None:  # fmt: skip
    """The cross-entropy's derivative by each mechanism's sum of fault probabilities."""
    mechanism, shot, real = own_block(mechanisms)
    fault_sum, own = product(phi, mechanism, real, channels + shot, shots, False), mechanism * shots + shot
    base = tl.load(background + mechanism, real, 0.0)
    prior = prior_of(fault_sum, base)
    responds = (fault_sum <= 0.5) & (prior > MIN_PRIOR) & (prior < MAX_PRIOR)
    by_prior = (prior - tl.load(targets + own, real, 0.0)) / tl.where(responds, prior * (1.0 - prior), 1.0)
    tl.store(slopes + own, tl.where(responds, (1.0 - 2.0 * base) * by_prior, 0.0), real)


@triton.jit
def _substep(
    values: tl.tensor, matrix: tl.tensor, kept: tl.tensor, spread: tl.tensor, kappa: tl.tensor, site: tl.tensor,
    shot: tl.tensor, real: tl.tensor, qubits: tl.tensor, shots: tl.tensor, OF_LOGS: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """The values after one substep of their cycle, and minus its derivative by kappa."""
    cycle, own = site // qubits, tl.load(values + site * shots + shot, real, 0.0)
    flow = product(matrix, site % qubits, real, values + cycle * qubits * shots + shot, shots, OF_LOGS)
    flow *= tl.load(spread + cycle, real, 0.0)
    return tl.load(kept + cycle, real, 1.0) * (tl.exp(own) if OF_LOGS else own) - tl.load(kappa + shot) * flow, flow


@kernel()
def diffuse(
    values: tl.tensor, moved: tl.tensor, matrix: tl.tensor, kept: tl.tensor, spread: tl.tensor, kappa: tl.tensor,
    qubits: tl.tensor, sites: tl.tensor, shots: tl.tensor, OF_LOGS: tl.constexpr,
) -> None:  # fmt: skip
    """A substep but the last, forwards or backwards. From logarithms it gives logarithms."""
    site, shot, real = own_block(sites)
    result, _ = _substep(values, matrix, kept, spread, kappa, site, shot, real, qubits, shots, OF_LOGS)
    tl.store(moved + site * shots + shot, tl.log(result) if OF_LOGS else result, real)


@kernel()
def dynamics_residuals(
    sources: tl.tensor, free: tl.tensor, residuals: tl.tensor, pulls: tl.tensor, by_kappa: tl.tensor,
    laplacian: tl.tensor, kept: tl.tensor, spread: tl.tensor, kappa: tl.tensor, qubits: tl.tensor, sites: tl.tensor,
    shots: tl.tensor, variance: tl.tensor, learns_kappa: tl.tensor,
) -> None:  # fmt: skip
    """Takes the last substep from the log density `sources`. A pull is minus the derivative by the moved density."""
    site, shot, real = own_block(sites)
    moved, flow = _substep(sources, laplacian, kept, spread, kappa, site, shot, real, qubits, shots, True)
    own = site * shots + shot
    residual = (tl.load(free + own, real, 0.0) - tl.log(moved)) / variance
    tl.store(residuals + own, residual, real)
    tl.store(pulls + own, residual / moved, real)
    if learns_kappa:
        tl.store(by_kappa + own, residual / moved * flow, real)


@kernel(registers=80)
def adam_step(
    free: tl.tensor, means: tl.tensor, squares: tl.tensor, slopes: tl.tensor, residuals: tl.tensor, pulls: tl.tensor,
    phi_transposed: tl.tensor, constants: tl.tensor, durations: tl.tensor, held_sites: tl.tensor,
    transposed: tl.tensor, kept: tl.tensor, spread: tl.tensor, kappa: tl.tensor, qubits: tl.tensor, sites: tl.tensor,
    shots: tl.tensor, rate: tl.tensor, root_scale: tl.tensor,
) -> None:  # fmt: skip
    """Phi's sites start with so many held ones."""
    site, shot, real = own_block(sites)
    own, later = site * shots + shot, site + qubits
    log_density = tl.load(free + own, real, -9.0)
    pull, _ = _substep(pulls, transposed, kept, spread, kappa, later, shot, later < sites, qubits, shots, False)
    gradient = tl.load(residuals + own, real, 0.0) - tl.exp(log_density) * pull
    relaxation, relaxation_slope, dephasing, dephasing_slope = rates_of(log_density, constants)
    for index in range(durations):
        dt, channel = duration_of(constants, index), 2 * ((held_sites + site) * durations + index)
        x_slope, z_slope = pauli_slopes(relaxation, relaxation_slope, dephasing, dephasing_slope, dt)
        gradient += x_slope * product(phi_transposed, channel, real, slopes + shot, shots, False)
        gradient += z_slope * product(phi_transposed, channel + 1, real, slopes + shot, shots, False)

    mean = MEAN_DECAY * tl.load(means + own, real, 0.0) + (1 - MEAN_DECAY) * gradient
    square = SQUARE_DECAY * tl.load(squares + own, real, 0.0) + (1 - SQUARE_DECAY) * gradient * gradient
    tl.store(means + own, mean, real)
    tl.store(squares + own, square, real)
    tl.store(free + own, limit_log_density(log_density - rate * mean / (root_scale * tl.sqrt(square) + EPSILON)), real)
