"""The pieces of the decoders as torch modules. Results follow the input's device and float type."""

import torch
from torch import Tensor

from qptorch.base.errors import InputError
from qptorch.base.tensors import CPU, as_bits, full_precision
from qptorch.circuits.model.fault_model import FaultModel, faults_of
from qptorch.physics.diffusion import Diffusion
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.kernels.portable import TorchBp
from qptorch.solvers.settings import SolverSettings


class PauliChannel(torch.nn.Module):
    """Psi: log density [...] to the probabilities [..., 3] of X, Y and Z over a duration.

    >>> import qptorch
    >>> model = qptorch.FaultModel.from_stim_circuit(qptorch.surface_code(3, cycles=2))
    >>> PauliChannel(model)(torch.full((4,), -12.0), 0.7).shape
    torch.Size([4, 3])
    """

    def __init__(self, model: FaultModel) -> None:
        super().__init__()
        self._transmon = faults_of(model).transmon

    @full_precision
    def forward(self, log_density: Tensor, dt_us: Tensor | float) -> Tensor:
        p_x, p_z = self._transmon.pauli_probabilities(log_density, dt_us)
        return torch.stack([p_x, p_x, p_z], dim=-1)


class MechanismPriors(torch.nn.Module):
    """Phi after Psi: log density [shots, cycles, qubits] to priors [shots, mechanisms].

    >>> import qptorch
    >>> model = qptorch.FaultModel.from_stim_circuit(qptorch.surface_code(3, cycles=2))
    >>> MechanismPriors(model)(torch.full((4, 2, 17), -12.0)).shape == (4, model.num_mechanisms)
    True
    """

    def __init__(self, model: FaultModel, *, parity: bool = False) -> None:
        super().__init__()
        self._map, self._parity = faults_of(model).prior_map, parity
        self._shape = model.num_cycles, len(faults_of(model).timed_schedule().qubits)

    @full_precision
    def forward(self, log_density: Tensor) -> Tensor:
        if log_density.shape[1:] != self._shape:
            raise InputError(f"log_density must have shape {['shots', *self._shape]}, not {list(log_density.shape)}")
        sites = log_density.flatten(1).T
        return (self._map.parity(sites) if self._parity else self._map.summed(sites)).T


class Dynamics(torch.nn.Module):
    """log(A exp Z): steps log density [..., qubits] forward. `kappa`, per microsecond, is a parameter.

    >>> import qptorch
    >>> model = qptorch.FaultModel.from_stim_circuit(qptorch.surface_code(3, cycles=2))
    >>> Dynamics(model)(torch.full((4, 17), -12.0), 1.0).shape
    torch.Size([4, 17])
    """

    def __init__(self, model: FaultModel, *, kappa: float = 0.5, trapping: float = 0.05) -> None:
        super().__init__()
        self._diffusion = Diffusion(model.xy_mm, trapping=trapping)
        self.kappa = torch.nn.Parameter(torch.tensor(float(kappa), device=CPU))

    @full_precision
    def forward(self, log_density: Tensor, dt_us: float) -> Tensor:
        density = log_density.reshape(-1, log_density.shape[-1]).T.exp()
        return self._diffusion(density, self.kappa.clamp(min=0), dt_us).log().T.reshape(log_density.shape)


class DetectorLikelihood(torch.nn.Module):
    """The log-likelihood [shots] of detections, each with its exact chance of firing, but taken as independent.

    >>> import qptorch
    >>> model = qptorch.FaultModel.from_stim_circuit(qptorch.surface_code(3, cycles=2))
    >>> DetectorLikelihood(model)(torch.full((4, 2, 17), -12.0), torch.zeros(4, 16)).shape
    torch.Size([4])
    """

    def __init__(self, model: FaultModel) -> None:
        super().__init__()
        self._priors = MechanismPriors(model, parity=True)
        self._checks = TannerGraph(faults_of(model).effects[: model.num_detectors]).operator

    @full_precision
    def chances(self, log_density: Tensor) -> Tensor:
        """[shots, detectors]."""
        priors = self._priors(log_density).T
        log_bias = self._checks(torch.log1p(-2 * torch.minimum(priors, 1 - priors).clamp(max=0.5 - 1e-7)))
        chances = -0.5 * torch.expm1(log_bias)
        return torch.where(self._checks((priors > 0.5).to(priors.dtype)) % 2 == 1, 1 - chances, chances).T

    @full_precision
    def forward(self, log_density: Tensor, detections: Tensor) -> Tensor:
        chances = self.chances(log_density)
        return torch.where(detections.bool(), chances, 1 - chances).clamp(min=1e-30).log().sum(1)


class UnrolledBP(torch.nn.Module):
    """A fixed number of iterations: priors [shots, mechanisms] to log(P(no error) / P(error)).

    >>> import qptorch
    >>> model = qptorch.FaultModel.from_stim_circuit(qptorch.surface_code(3, cycles=2))
    >>> UnrolledBP(model)(model.priors()[None], torch.zeros(4, 16)).shape == (4, model.num_mechanisms)
    True
    """

    def __init__(self, model: FaultModel, *, iterations: int = 5, schedule: str = "flooding") -> None:
        super().__init__()
        self._bp = TorchBp(TannerGraph(faults_of(model).effects[: model.num_detectors]))
        self._options = SolverSettings.parse({"iterations": iterations, "schedule": schedule}, "solver").bp

    @full_precision
    def forward(self, priors: Tensor, detections: Tensor) -> Tensor:
        syndromes = as_bits(detections, self._bp.graph.checks, "detections")
        return self._bp(syndromes, priors, self._options, stop=False).llrs
