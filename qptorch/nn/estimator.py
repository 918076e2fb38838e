"""The adaptive sensor as a torch module."""

import torch
from torch import Tensor

from qptorch.base.tensors import Constant, as_bits, full_precision
from qptorch.circuits.model.fault_model import FaultModel
from qptorch.circuits.windowing.windows import Windows
from qptorch.physics.coherence import QUIET_DENSITY
from qptorch.physics.kinds import RELAXATION
from qptorch.sensors.adaptive.network import BurstNetwork
from qptorch.sensors.adaptive.network_fit import NetworkFit
from qptorch.sensors.version_1.atom_fit import AtomFit
from qptorch.sensors.version_1.burst_prior import BurstPrior
from qptorch.sensors.version_1.evidence import DENSITY_UNIT, window_evidence
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.interface import Hardware
from qptorch.solvers.kernels.selection import resolve_backend
from qptorch.solvers.settings import STRONG


class BurstEstimator(torch.nn.Module):
    """The adaptive sensor without its alarm: bool detections [shots, detectors] to log density [shots, cycles, qubits].

    Gradients reach `prior`, which estimators for different codes can share. BP's posteriors count as data.

    >>> import qptorch
    >>> model = qptorch.FaultModel.from_stim_circuit(qptorch.surface_code(3, cycles=2))
    >>> BurstEstimator(model, BurstNetwork.load()).strengths(torch.zeros(1, 16))["readout"].shape
    torch.Size([1, 2, 17])
    """

    def __init__(self, model: FaultModel, prior: BurstNetwork | BurstPrior, *, refine: bool = True) -> None:
        super().__init__()
        self.prior, self._refine, self._windows = prior, refine, Windows(model)
        self._fit = (AtomFit if isinstance(prior, BurstPrior) else NetworkFit)(self._windows)
        self._window, self._order = self._windows.window(0, model.num_cycles), Constant(self._windows.detector_order)
        self._graph = TannerGraph(self._windows.checks(self._window))

    @property
    def background_density(self) -> float:
        """The density that does as much harm as the background noise. Less than this hardly shows."""
        return window_evidence(self._windows, self._window).background_density * DENSITY_UNIT

    def forward(self, detections: Tensor) -> Tensor:
        return self.strengths(detections)[RELAXATION].log()

    @full_precision
    def strengths(self, detections: Tensor) -> dict[str, Tensor]:
        """float32 [shots, cycles, qubits] for each kind: the density for relaxation, or else an error probability."""
        syndromes = as_bits(detections, self._graph.checks, "detections")[:, self._order.on(detections.device)]
        fit, prior, backend = self._fit, self.prior, resolve_backend("auto", syndromes.device)
        if isinstance(fit, NetworkFit) and isinstance(prior, BurstNetwork):
            span = fit.span(0, self._window.end)
            rates = span.model.sites.trainable_rates(prior, span.model.seen(syndromes), self._refine, backend)
            return dict(zip(fit.kinds, fit.strengths(span, rates).permute(1, 3, 0, 2), strict=True))
        assert isinstance(fit, AtomFit) and isinstance(prior, BurstPrior)
        run_bp = Hardware(backend, syndromes.device).run_bp
        bp = (lambda bits, priors: run_bp(self._graph, bits, priors, STRONG.bp).llrs) if self._refine else None
        excess = fit.excess(prior, fit.span(0, self._window.end), syndromes, self._window, syndromes, bp)
        return {RELAXATION: excess.T[: len(syndromes)].unflatten(1, (-1, fit.qubits)) * DENSITY_UNIT + QUIET_DENSITY}
