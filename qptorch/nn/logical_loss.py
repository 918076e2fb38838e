"""A loss on the decoder's own answer, through which any network that gives priors can be trained."""

import math
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from qptorch.base import native
from qptorch.base.caching import cached_property
from qptorch.base.errors import InputError
from qptorch.base.tensors import CPU, as_bits, as_tensor, checked_threads, first_invalid_shot, no_autocast
from qptorch.base.transfers import to_device, to_host
from qptorch.circuits.model.fault_model import as_fault_model, faults_of
from qptorch.decoding.decoder import Source
from qptorch.decoding.recipe import SolverChoice, solver_settings
from qptorch.decoding.solver import require_explained
from qptorch.solvers.cache import CachedSolver
from qptorch.solvers.interface import SMALLEST_PRIOR, Hardware, Problem
from qptorch.solvers.kernels.selection import parities
from qptorch.solvers.matrices import Matrices
from qptorch.solvers.min_weight import MinWeightSolver
from qptorch.solvers.settings import MinWeightSettings, TieredSettings
from qptorch.solvers.tiered import TieredSolver

_NO_RIVAL = 1000.0


class LogicalLoss(torch.nn.Module):
    """Each shot's loss, ln(1 + exp(-scale x gap)), from priors, detections and the true flips of the observables.

    The gap is the weight of the lightest correction in any wrong logical class, less that of the lightest in the true
    one. The solver `min-weight` finds both on the host, and it decodes a shot rightly just where the gap is positive.
    `solver` is a table of changes to its settings. `scale` is a number, or a parameter that is then learnt.

    Priors are [shots, mechanisms], or one row for all. The losses, [shots], have their device and are differentiable
    in them.

    >>> import qptorch
    >>> model = qptorch.FaultModel.from_stim_circuit(qptorch.surface_code(3, cycles=3, noise=0.01))
    >>> priors = model.priors().repeat(8, 1).requires_grad_()
    >>> LogicalLoss(model)(priors, *qptorch.sample(model, shots=8, seed=1)).mean().backward()
    >>> priors.grad.shape == (8, model.num_mechanisms)
    True
    """

    def __init__(
        self, model: Source, *, scale: float | Tensor = 1.0, solver: SolverChoice = None, threads: int | None = None
    ) -> None:
        super().__init__()
        self._model, self._settings = as_fault_model(model), solver_settings(solver, "min-weight")
        if not self._model.num_observables:
            raise InputError("the model has no observable, so no answer can be wrong")
        if not isinstance(self._settings, MinWeightSettings):
            raise InputError("only the solver `min-weight` has a score with a gradient; give changes to its settings")
        if not (isinstance(scale, Tensor) or (isinstance(scale, int | float) and 0 < scale < math.inf)):
            raise InputError(f"scale must be a positive number or a tensor, not {scale!r}")
        self.scale, self._threads = scale, checked_threads(threads)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_classes"}

    @cached_property
    def _classes(self) -> "_ClassSearch":
        return _ClassSearch(faults_of(self._model).effects, self._model.num_detectors, self._settings, self._threads)

    def forward(self, priors: Tensor, detections: Any, observables: Any) -> Tensor:
        gaps = self.gaps(priors, detections, observables)
        with no_autocast():
            return torch.nn.functional.softplus(-self.scale * gaps)

    def gaps(self, priors: Tensor, detections: Any, observables: Any) -> Tensor:
        """[shots], in nats, for a loss of your own. A gap is 1,000 where no wrong class was found."""
        model = self._model
        syndromes = as_bits(detections, model.num_detectors, "detections")
        flips = as_tensor(observables, "observables")
        flips = as_bits(flips[:, None] if flips.ndim == 1 else flips, model.num_observables, "observables")
        if len(flips) != len(syndromes):
            raise InputError(f"there are detections of {len(syndromes)} shots, but observables of {len(flips)}")
        priors = self._checked(priors, len(syndromes))
        true, rival = self._classes(*to_host(priors.detach(), syndromes, flips))

        places = np.nonzero(true != rival)
        indices = *places, places[0] % len(priors), np.where(rival[places], 1, -1)
        shots, mechanisms, rows, signs = (to_device(torch.from_numpy(each), priors.device) for each in indices)
        start = to_device(torch.from_numpy(_NO_RIVAL * (true == rival).all(1)), priors.device).to(priors.dtype)
        with no_autocast():
            chosen = priors[rows, mechanisms]
            weights = (1 - chosen).clamp(min=SMALLEST_PRIOR).log() - chosen.clamp(min=SMALLEST_PRIOR).log()
            return start.index_add(0, shots, signs * weights)

    def _checked(self, priors: Any, shots: int) -> Tensor:
        priors, mechanisms = (
            priors if isinstance(priors, Tensor) else as_tensor(priors, "priors"),
            self._model.num_mechanisms,
        )
        if priors.shape not in [(mechanisms,), (1, mechanisms), (shots, mechanisms)]:
            raise InputError(
                f"priors must have shape [{shots}, {mechanisms}] or [{mechanisms}], not {list(priors.shape)}"
            )
        priors = priors if priors.dtype == torch.float64 else priors.float()
        return priors[None] if priors.ndim == 1 else priors


class _ClassSearch:
    """Finds each shot's lightest correction in its true class, and in any other."""

    def __init__(self, effects: Any, detectors: int, settings: MinWeightSettings, threads: int) -> None:
        self._effects, hardware = effects, Hardware("native" if native.kernels() else "torch", CPU, threads)
        self._problem = Problem(Matrices(effects[:detectors], effects[detectors:]), hardware, effects.shape[1])
        self._solver = CachedSolver(MinWeightSolver(settings, gives_complements=True))
        self._forcing = CachedSolver(TieredSolver(TieredSettings()))
        self._solver.require_fit(detectors)

    def __call__(self, priors: Tensor, syndromes: Tensor, flips: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """bool [shots, mechanisms] each. The second is the first again where there is no other class."""
        if not len(syndromes):
            return (np.zeros((0, priors.shape[1]), bool),) * 2
        if not (priors.min() >= 0 and priors.max() <= 1):
            shot, _, value = first_invalid_shot(priors, (priors >= 0) & (priors <= 1)) or (0, [], 0)
            raise InputError(f"priors must be probabilities from 0 to 1, and shot {shot} has {value:g}")
        found: Any = self._solver.solve(self._problem, syndromes, priors)
        require_explained(found.explained, 0)
        answer = found.corrections
        complement = (
            self._forced_complements(priors, syndromes, answer) if found.complements is None else found.complements
        )
        is_right = (self._flips(answer) == flips).all(1, keepdim=True)
        true, rival = torch.where(is_right, answer, complement), torch.where(is_right, complement, answer)
        if len(missed := (self._flips(true) != flips).any(1).nonzero()[:, 0]):
            forced = self._forced(priors if len(priors) == 1 else priors[missed], syndromes[missed], flips[missed])
            if not forced.explained.all():
                shot = int(missed[~forced.explained][0])
                raise InputError(f"no error in the model gives both the detections and the observables of shot {shot}")
            true[missed] = forced.corrections
        return true.numpy(), rival.numpy()

    def _flips(self, corrections: Tensor) -> Tensor:
        return parities(self._problem.matrices.observables, corrections)

    @cached_property
    def _with_observables(self) -> Problem:
        return self._problem._replace(matrices=Matrices(scipy.sparse.csc_array(self._effects)))

    def _forced(self, priors: Tensor, syndromes: Tensor, flips: Tensor) -> Any:
        """In a given class: the observables count as detectors."""
        return self._forcing.solve(self._with_observables, torch.cat([syndromes, flips], 1), priors)

    def _forced_complements(self, priors: Tensor, syndromes: Tensor, answer: Tensor) -> Tensor:
        """Without the C++ kernels: the lightest of the classes that differ from the answer's in one observable."""
        weights, flips = -priors.double().logit(SMALLEST_PRIOR).clamp(max=70), self._flips(answer)
        best, least = answer, weights.new_full((len(answer),), math.inf)
        for change in torch.eye(flips.shape[1], dtype=torch.bool, device=CPU):
            found = self._forced(priors, syndromes, flips ^ change)
            weight = torch.where(found.explained, (weights * found.corrections).sum(1), math.inf)
            best, least = torch.where((weight < least)[:, None], found.corrections, best), weight.minimum(least)
        return best
