"""The functions of torch_kernels.py, fused in native/paper/."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qptorch.base import native
from qptorch.circuits.model.priors import PriorMap
from qptorch.sensors.paper import torch_kernels
from qptorch.sensors.paper.operands import AdamStep, DensityFit, Dynamics, FilterCycle, Transition
from qptorch.sensors.paper.pseudo_measurements import TABLE_START, TABLE_STEP, PseudoMeasurement

priors, propagated = torch_kernels.priors, torch_kernels.propagated  # whose sparse products are in C++ already


def take_adam_steps(
    prior_map: PriorMap, dynamics: Dynamics, fit: DensityFit, llrs: Tensor, steps: Sequence[AdamStep]
) -> None:
    laplacian = dynamics.laplacian
    by_kappa = torch.empty_like(fit.kappa) if fit.kappa_gradient is None else fit.kappa_gradient
    prior_map.compiled.take_adam_steps(
        laplacian.compiled, laplacian.T.compiled, dynamics.kept.array, dynamics.spread.array, dynamics.substeps,
        dynamics.variance, llrs.numpy(), np.array([step.corrected() for step in steps], np.float32),
        *(each.numpy() for each in (fit.log_density.flatten(0, 1), fit.moments.flatten(0, 2), fit.kappa, by_kappa)),
    )  # fmt: skip


def measurements(
    pseudo: PseudoMeasurement, log_density: Tensor, priors: Tensor, llrs: Tensor, floor: float, ceiling: float
) -> Tensor:
    found, tables = log_density.clone(), (pseudo.shares.compiled, pseudo.z_table.array, TABLE_START, TABLE_STEP)
    arrays = (each.numpy() for each in (priors, llrs, log_density, found))
    pseudo.prior_map.compiled.measure(*tables, floor, ceiling, *arrays)
    return found


def filter_cycle(transition: Transition, cycle: FilterCycle) -> None:
    module: Any = native.kernels()
    (before, after), variances = cycle.log_density, (transition.process_variance, transition.measurement_variance)
    arrays = (each.numpy() for each in (before, cycle.measurements, after, cycle.covariance))
    module.filter_cycle(transition.sparse.compiled, cycle.is_measured.numpy(), *variances, *arrays, cycle.advances)
