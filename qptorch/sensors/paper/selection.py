"""Chooses the kernels of the paper's sensors, and checks Triton's before their first use on a device."""

import types
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qptorch.base.caching import once_for_all_threads
from qptorch.base.errors import self_check
from qptorch.base.tensors import CPU, SHOT_MULTIPLE, one_torch_thread
from qptorch.circuits.model.priors import PriorMap
from qptorch.physics.coherence import Transmon
from qptorch.physics.diffusion import Diffusion
from qptorch.sensors.paper import native_kernels, torch_kernels
from qptorch.sensors.paper.operands import AdamStep, DensityFit, Dynamics, FilterCycle, Transition
from qptorch.sensors.paper.pseudo_measurements import PseudoMeasurement
from qptorch.solvers.interface import Hardware


def paper_kernels(hardware: Hardware) -> Any:
    """A module with the functions of torch_kernels.py."""
    if hardware.backend == "triton" and not paper_kernel_fault(hardware.device):
        return _triton_kernels()
    return native_kernels if hardware.backend == "native" else torch_kernels


def _triton_kernels() -> types.ModuleType:
    from qptorch.sensors.paper import triton_kernels  # an optional extra

    return triton_kernels


@once_for_all_threads
def paper_kernel_fault(device: torch.device) -> str | None:
    def compare() -> None:
        ours, reference = outputs_of(_triton_kernels(), device), outputs_of(torch_kernels, CPU)
        for name, values in ours.items():
            if not torch.allclose(values.cpu(), reference[name], rtol=5e-3, atol=1e-4):
                raise ArithmeticError(f"the {name} differ from torch's")

    with one_torch_thread():
        return self_check("the Triton kernels of em and ekf", device, compare)


@torch.no_grad()
def outputs_of(kernels: Any, device: torch.device, qubits: int = 19, shots: int = 3) -> dict[str, Any]:
    """Of every kernel and variant, on a small random problem of two cycles."""
    rng, sites, mechanisms = np.random.default_rng(0), 2 * qubits, 3 * qubits
    phi = rng.integers(1, 3, (mechanisms, 4 * sites)) * (rng.random((mechanisms, 4 * sites)) < 1 / qubits)
    prior_map = PriorMap(phi.astype(float), rng.uniform(0, 1e-3, mechanisms), [0.03, 0.7], Transmon())
    diffusion = Diffusion(np.stack(np.divmod(np.arange(qubits), 5), axis=1), trapping=0.05)

    def uniform(low: float, high: float, *shape: int) -> Tensor:
        return torch.from_numpy(rng.uniform(low, high, shape).astype(np.float32)).to(device)

    padded = shots + -shots % SHOT_MULTIPLE
    log_density, llrs = uniform(-16, -10, 3, qubits, padded), uniform(0, 6, shots, mechanisms)
    priors = kernels.priors(prior_map, log_density[1:].flatten(0, 1))[:shots]
    pseudo = PseudoMeasurement(prior_map)
    measured = kernels.measurements(pseudo, log_density[1:].flatten(0, 1), priors, llrs, 1e-7, 1e-4)

    fit = DensityFit(log_density.clone(), uniform(0, 0, 2, 2, qubits, padded), *uniform(0.2, 0.9, 2, padded))
    dynamics = Dynamics(diffusion, np.array([0.9, 1.6]), 1.0, 1.3)
    kernels.take_adam_steps(prior_map, dynamics, fit, llrs, [AdamStep(0, 0.01), AdamStep(1, 0.3)])

    transition, filtered = Transition(diffusion.matrix(0.6, 0.9), 2.0, 8.0), log_density.clone()
    covariance = torch.diag_embed(uniform(0.5, 2, shots, qubits))
    for cycle, advances in ((0, True), (1, True), (1, False)):
        own = filtered[cycle : cycle + 2], measured[cycle * qubits :][:qubits], uniform(0, 1, qubits) < 0.9
        kernels.filter_cycle(transition, FilterCycle(*own, covariance, advances))
    by_shot: dict[str, Any] = {
        "measurements": measured,
        "fitted densities": fit.log_density,
        "gradients": fit.moments[0],
        "gradients of kappa": fit.kappa_gradient,
        "propagated densities": kernels.propagated(transition, log_density[0]),
        "filtered densities": filtered,
    }
    return {"priors": priors, "covariances": covariance} | {name: x[..., :shots] for name, x in by_shot.items()}
