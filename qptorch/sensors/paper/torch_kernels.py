"""The paper's two algorithms in plain torch and autograd. They are the reference for the fused kernels."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.optim.adam import adam

from qptorch.base.caching import once_for_all_threads
from qptorch.base.interrupts import check_interrupt
from qptorch.base.tensors import pad_shots
from qptorch.circuits.model.priors import PriorMap
from qptorch.sensors.interface import posteriors_of
from qptorch.sensors.paper.operands import (
    ADAM_DECAYS,
    ADAM_EPSILON,
    LOG_DENSITY_RANGE,
    AdamStep,
    DensityFit,
    Dynamics,
    FilterCycle,
    Transition,
)
from qptorch.sensors.paper.pseudo_measurements import PseudoMeasurement


def priors(prior_map: PriorMap, log_density: Tensor) -> Tensor:
    """[padded shots, mechanisms], from [sites, padded shots]."""
    return prior_map(log_density).T


def dynamics_loss(dynamics: Dynamics, log_density: Tensor, kappa: Tensor | float) -> Tensor:
    """The paper's -L_qp, term by term, for log density that starts one cycle before the window."""
    steps_us = dynamics.steps_us.like(log_density)[:, None, None]
    expected = dynamics.diffusion(log_density[:-1].exp(), kappa, steps_us, dynamics.substeps).log()
    return (log_density[1:] - expected).square() / (2 * dynamics.variance)


def take_adam_steps(
    prior_map: PriorMap, dynamics: Dynamics, fit: DensityFit, llrs: Tensor, steps: Sequence[AdamStep]
) -> None:
    """Towards the posteriors that BP's `llrs`, [shots, mechanisms], stand for."""
    posteriors, free, (mean, square) = posteriors_of(llrs), fit.log_density[1:], fit.moments
    for number, rate in steps:
        check_interrupt()
        with torch.inference_mode(False), torch.enable_grad():
            log_density, kappa = (each.clone().requires_grad_() for each in (fit.log_density, fit.kappa))
            likelihood = prior_map.cross_entropy(log_density.flatten(0, 1)[-prior_map.sites :], posteriors.clone())
            by_site = dynamics.to_sites(kappa[None]).view_as(free)
            loss = likelihood.sum() + dynamics_loss(dynamics, log_density, by_site).sum()
            gradient, kappa_gradient = torch.autograd.grad(loss, (log_density, kappa))
        adam(
            [free], [gradient[1:]], [mean], [square], [], [torch.tensor(float(number), device="cpu")], foreach=False,
            amsgrad=False, beta1=ADAM_DECAYS[0], beta2=ADAM_DECAYS[1], lr=rate, weight_decay=0, eps=ADAM_EPSILON,
            maximize=False,
        )  # fmt: skip
        free.clamp_(*LOG_DENSITY_RANGE)
        if fit.kappa_gradient is not None:
            fit.kappa_gradient.copy_(kappa_gradient)


def propagated(transition: Transition, log_density: Tensor) -> Tensor:
    """The paper's Propagate, as log(A exp Z), for [qubits, padded shots]."""
    return transition.sparse(log_density.exp()).log().clamp(*LOG_DENSITY_RANGE)


def measurements(
    pseudo: PseudoMeasurement, log_density: Tensor, priors: Tensor, llrs: Tensor, floor: float, ceiling: float
) -> Tensor:
    """Log density [sites, padded shots], like the second argument. The next two are [shots, mechanisms]."""
    return pseudo(log_density, pad_shots(priors.T), posteriors_of(llrs)).clamp(floor, ceiling).log()


def filter_cycle(transition: Transition, cycle: FilterCycle) -> None:
    """With identity observations and R = r I, the new covariance is r I - r^2 (P + r I)^-1, and r times the gain."""
    density, covariance, is_dense = cycle.log_density[0].exp(), cycle.covariance, cycle.covariance.ndim == 3
    predicted = (moved := transition.sparse(density)).log()
    innovation = (cycle.measurements - predicted) * cycle.is_measured[:, None] / transition.measurement_variance
    shots = slice(len(covariance) if is_dense else None)
    if cycle.advances:
        advanced = _dense_covariance if is_dense else _diagonal_covariance
        covariance.copy_(advanced(transition, density[:, shots], moved[:, shots], covariance))
    if is_dense:
        predicted[:, shots] += (covariance * innovation.T[shots, None].contiguous()).sum(2).T
    else:
        predicted += covariance * innovation
    cycle.log_density[1] = predicted.clamp(*LOG_DENSITY_RANGE)


def _diagonal_covariance(transition: Transition, density: Tensor, moved: Tensor, covariance: Tensor) -> Tensor:
    noise = transition.measurement_variance
    spread = transition.squared(density.square() * covariance) / moved.square()
    return noise - noise**2 / (spread + transition.process_variance + noise)


def _dense_covariance(transition: Transition, density: Tensor, moved: Tensor, covariance: Tensor) -> Tensor:
    """The Jacobian of log(A exp Z) is F_ij = A_ij x_j / (A x)_i."""
    noise, added = transition.measurement_variance, transition.process_variance + transition.measurement_variance
    jacobian = (transition.dense.like(density) * density.T.contiguous()[:, None]).div_(moved.T.contiguous()[..., None])
    innovation = jacobian @ covariance @ jacobian.mT
    innovation.diagonal(dim1=1, dim2=2).add_(added)
    _load_linear_algebra(density.device)
    # Far corners would sink into denormal numbers, which are a hundred times slower.
    factor = torch.linalg.cholesky_ex(innovation.add_(1e-12 * added)).L
    identity = torch.eye(len(density), dtype=density.dtype, device=density.device)
    root = torch.linalg.solve_triangular(factor, identity, upper=False)
    return torch.baddbmm(identity, root.mT, root, beta=noise, alpha=-(noise**2))


@once_for_all_threads
def _load_linear_algebra(device: torch.device) -> None:
    """On CUDA torch loads it at the first call, which fails if two threads race."""
    torch.linalg.cholesky_ex(torch.ones(1, 1, dtype=torch.float32, device=device))
