"""What the window loop asks of a solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from qptorch.base.stages import stage
from qptorch.base.tensors import CPU
from qptorch.base.transfers import to_device
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.kernels.interface import Beliefs, BpOptions, Evidence
from qptorch.solvers.kernels.selection import bp_kernel
from qptorch.solvers.matrices import Matrices
from qptorch.solvers.settings import STRONG

SMALLEST_PRIOR = 1e-30


class Hardware(NamedTuple):
    backend: str
    device: torch.device = CPU  # that runs BP and the sensor
    threads: int = 1  # of the host

    def run_bp(self, graph: TannerGraph, syndromes: Tensor, priors: Tensor, options: BpOptions) -> Beliefs:
        """The results stay on the device."""
        inputs = to_device(syndromes, self.device), to_device(priors.float(), self.device)
        with stage("bp"):
            return bp_kernel(graph, self.backend, self.threads)(*inputs, options)


class Problem(NamedTuple):
    """A window's matrices, and what is wanted of its solver."""

    matrices: Matrices
    hardware: Hardware
    committed: int | None = None  # the corrections of the first so many mechanisms; None if the observables will do
    wants_confidence: bool = False  # measuring it takes time, and changes no answer

    @property
    def check_matrix(self) -> scipy.sparse.csc_matrix:
        return scipy.sparse.csc_matrix(self.matrices.graph.matrix, dtype=np.uint8)

    @property
    def observable_matrix(self) -> scipy.sparse.csc_matrix:
        return scipy.sparse.csc_matrix(self.matrices.observables.matrix, dtype=np.uint8)

    @property
    def device(self) -> torch.device:
        return self.hardware.device


class Outcome(NamedTuple):
    """On the host. A solver gives `corrections`, unless it was told that `flips` will do."""

    converged: Tensor  # bool [shots]
    explained: Tensor  # bool [shots]
    corrections: Tensor | None = None  # bool [shots, mechanisms]
    flips: Tensor | None = None  # bool [shots, observables]
    llrs: Tensor | None = None  # float32 [shots, mechanisms], where BP ran on the whole graph; on its device
    confidence: Tensor | None = None  # float32 [shots]: the log-odds that the observables are right
    evidence: Evidence | None = None  # from which the tiered solver's confidence follows
    complements: Tensor | None = None  # like the corrections, in the nearest other class; or those, if there is none


class WindowSolver:
    """The base class of a solver, which finds corrections for syndromes under priors. Give one as `solver=`.

    As in sinter, the work has two steps: `compile` prepares for one check matrix, and what it returns decodes.

    >>> import qptorch, torch
    >>> class NoErrors(WindowSolver):
    ...     def compile(self, problem):
    ...         return lambda syndromes, priors: torch.zeros(len(syndromes), problem.check_matrix.shape[1])
    >>> qptorch.Decoder(qptorch.surface_code(3, cycles=2), solver=NoErrors()).decode([0] * 16).tolist()
    [False]
    """

    def compile(self, problem: Problem) -> Callable[[Tensor, Tensor], Any]:
        """Called once for each distinct window. Returns a function `solve(syndromes, priors)`.

        `problem.check_matrix`, [detectors, mechanisms], and `problem.observable_matrix`, [observables, mechanisms],
        are the window's, as SciPy's uint8 `csc_matrix`. `problem.device` is the decoder's.

        `solve` gets CPU tensors: bool syndromes [shots, detectors], and float32 priors from 1e-30 to 1/2, which are
        [shots, mechanisms], or [1, mechanisms] if all shots share them. It returns corrections of 0 and 1, [shots,
        mechanisms], or a pair of those and a confidence [shots]. Tensors and NumPy arrays will do. Only one thread
        calls it at a time, and it is never pickled.
        """
        raise NotImplementedError(f"{type(self).__name__} must define compile(problem)")

    # The rest is for the package's own solvers.
    bp = STRONG.bp  # for the sensors that run BP
    gives_confidence = True
    takes_parity = True  # the probability of an odd number of faults as a prior, where the paper takes their sum
    explains_every_shot = False  # that some error explains
    limits_windows = False
    takes_device_priors = False

    def bytes_per_shot(self, mechanisms: int, edges: int, backend: str) -> int:
        return 24 * mechanisms + {"native": 0, "triton": 8, "torch": 40}[backend] * (edges + mechanisms)

    def is_fused(self, hardware: Hardware) -> bool:
        """Whether it runs wholly in C++, and so takes packed shots and can fast-forward."""
        return False

    def hardware_for_few_shots(self, hardware: Hardware) -> Hardware:
        return hardware
