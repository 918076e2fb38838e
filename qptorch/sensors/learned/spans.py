"""The network on a span of cycles: from its detections to the inputs, and from the outputs to its priors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from qptorch.base.caching import cached_property, kept_in
from qptorch.base.sparse import SparseOperator
from qptorch.base.tensors import Constant
from qptorch.circuits.model.fault_model import faults_of
from qptorch.circuits.windowing.windows import Window, Windows
from qptorch.sensors.adaptive.model_selection import CANDIDATE_KINDS
from qptorch.sensors.learned.layout import Layout, mechanism_types, places_in, slot_names
from qptorch.sensors.learned.network import Outputs, Shape, SyndromeNetwork
from qptorch.sensors.learned.site_inputs import Patches, SiteReader, in_steps
from qptorch.sensors.parity_bits import exposures_of

_DETECTION_GAIN = 2.5
_LEAST_EXPOSURE = 1e-12  # so that a factor can act on it, and its logarithm has a gradient


class NetworkSpan:
    """What spans with equal matrices share. Its cycles begin at the window's `site_start`.

    `checks` lacks the first `inherited` detectors, which faults before the span reach too. Cells are places in the
    grids [cycles, slots] and [cycles, mechanism types], with -1 for a type that the network has no weights for.
    """

    def __init__(
        self, shape: Shape, patches: Patches | None, cycles: int, inherited: int, checks: Any, noise: np.ndarray,
        usual: np.ndarray, detector_cells: np.ndarray, mechanism_cells: np.ndarray, *exposures: Any,
    ) -> None:  # fmt: skip
        self.shape, self._patches, self.cycles, self.inherited = shape, patches, cycles, inherited
        self.checks, self.exposures = scipy.sparse.csr_array(checks, dtype=float), exposures
        self.background, self.likely = exposures_of(noise), noise > 0.5
        self.steps, self.qubits = -(-cycles // shape.step_cycles), exposures[0].shape[1] // cycles
        self._inverted = Constant((self.checks @ self.likely % 2 == 1)[:, None])
        self._usual, self._detector_cells = Constant(usual[:, None]), Constant(detector_cells)
        self._mechanism_cells, self._from = mechanism_cells, dict[int, _Priors]()

    @cached_property
    def sensitivity(self) -> scipy.sparse.csr_array:
        """[mechanisms, kinds x steps x qubits]: the exposure that a unit of rate adds."""
        return in_steps(self.exposures, self.qubits, self.shape.step_cycles)

    @cached_property
    def site_reader(self) -> SiteReader:
        assert self._patches
        return SiteReader(self.checks, self.background, self.exposures, self.shape.step_cycles, self._patches)

    def outputs(
        self, networks: Sequence[SyndromeNetwork], detections: Tensor, carried: Tensor | None = None
    ) -> Outputs:
        """Their mean, from bool [the window's detectors, shots]. `carried` starts the `parities`."""
        sites = slots = None
        if self.shape.qubit_width:
            own = detections[self.inherited :]
            sites = self.site_reader((own ^ self._inverted.on(own.device) if self.likely.any() else own).float())
        if self.shape.chip_width:
            slots = self._slot_inputs(detections, carried)
        if len(each := [network(sites, slots) for network in networks]) == 1:
            return each[0]
        return Outputs._make(None if x[0] is None else torch.stack(x).mean(0) for x in zip(*each, strict=True))

    def _grid(self, values: Tensor) -> Tensor:
        """[whole steps of cycles, slots, shots]."""
        grid = values.new_zeros(self.steps * self.shape.step_cycles * self.shape.slots, values.shape[1])
        return grid.index_copy_(0, self._detector_cells.on(values.device), values).unflatten(0, (-1, self.shape.slots))

    def parities(self, detections: Tensor, carried: Tensor | None) -> Tensor:
        """float [2 + cycles, slots, shots]: each slot's parity over this cycle and every second one before it.

        Where ancillas are not reset, that is what they measured. Decay and leakage favour one of its values.
        """
        grid = self._grid(detections.float())
        grid = torch.cat([grid.new_zeros(2, *grid.shape[1:]) if carried is None else carried, grid])
        grid[::2], grid[1::2] = grid[::2].cumsum(0), grid[1::2].cumsum(0)
        return grid % 2

    def _slot_inputs(self, detections: Tensor, carried: Tensor | None) -> Tensor:
        fired, parities = detections.float(), self.parities(detections, carried)
        present, signs = self._grid(torch.ones_like(fired)), 1 - 2 * parities
        excess = self._grid(_DETECTION_GAIN * (fired - self._usual.like(fired)))
        inputs = torch.cat([excess, present, present * signs[2:], present * signs[2:] * signs[1:-1]], 1)
        return inputs.view(self.steps, -1, fired.shape[1]).mT

    def priors(self, outputs: Outputs, first: int = 0) -> Tensor:
        """[mechanisms from `first` on, shots]."""
        parts = self.sensitivity, self.background, self.likely, self._mechanism_cells
        return kept_in(self._from, first, lambda: _Priors(*(part[first:] for part in parts)))(outputs)


class _Priors:
    """A mechanism's exposure is (background + sensitivity x rates) x its type's factor."""

    def __init__(self, sensitivity: Any, background: np.ndarray, likely: np.ndarray, cells: np.ndarray) -> None:
        self._lowering = SparseOperator(-sensitivity)
        self._background = Constant(background.clip(min=_LEAST_EXPOSURE)[:, None])
        self._likely = Constant(likely[:, None]) if likely.any() else None
        self._cells, self._picks = cells, dict[int, SparseOperator]()

    def __call__(self, outputs: Outputs) -> Tensor:
        rates, log_factors = outputs
        log_bias = self._lowering(rates.flatten(0, 2)).sub_(self._background.like(rates))
        if log_factors is not None:
            log_bias = log_bias * self._pick(log_factors.flatten(0, 1)).exp()
        priors = -0.5 * log_bias.expm1() if log_bias.requires_grad else log_bias.expm1_().mul_(-0.5)
        return priors if self._likely is None else torch.where(self._likely.on(rates.device), 1 - priors, priors)

    def _pick(self, by_cell: Tensor) -> Tensor:
        def build() -> SparseOperator:
            known = np.flatnonzero(self._cells >= 0)
            entries = np.ones(len(known)), (known, self._cells[known])
            return SparseOperator(scipy.sparse.csr_array(entries, (len(self._cells), len(by_cell))))

        return kept_in(self._picks, len(by_cell), build)(by_cell)


class Spans:
    """Makes the spans of one run."""

    def __init__(self, windows: Windows, shape: Shape, layout: Layout | None) -> None:
        self.windows, self.shape, faults = windows, shape, faults_of(windows.model)
        self._noise, self._patches = windows.model.priors(parity=True).numpy(), None
        self._exposures: Sequence[Any] = [scipy.sparse.csr_array((faults.num_mechanisms, 0))] * len(CANDIDATE_KINDS)
        if shape.qubit_width or shape.qubits:
            self._exposures = [faults.exposure(kind) for kind in CANDIDATE_KINDS]
        if shape.qubit_width:
            self._patches = Patches(windows.model.xy_mm)
        checks = faults.effects[: faults.num_detectors]
        is_inverted = checks @ (self._noise > 0.5).astype(int) % 2 == 1
        biases = np.exp(-(checks @ exposures_of(self._noise))) * np.where(is_inverted, -1, 1)
        self._usual = ((1 - biases) / 2)[windows.detector_order]
        self._slots, self._types = np.zeros(faults.num_detectors, int), np.full(faults.num_mechanisms, -1)
        if shape.chip_width and layout:
            names = slot_names(faults)
            self._slots = places_in(layout.slots, names)[windows.detector_order]
            self._types = places_in(layout.types, mechanism_types(faults, names))

    def span(self, window: Window) -> NetworkSpan:
        return self.windows.shared("network", window, lambda: self._parts(window), NetworkSpan)

    def _parts(self, window: Window) -> tuple:
        windows, shape, origin, faults = self.windows, self.shape, window.site_start, faults_of(self.windows.model)
        inherited, types = windows.inherited_rows(window), self._types[window.columns]
        cycles = faults.detector_cycles[windows.detector_order[window.rows]] - origin
        exposures = (
            windows.local(each, window).astype(np.float32) if each.shape[1] else each[window.columns]
            for each in self._exposures
        )
        return (
            shape,
            self._patches,
            window.end - origin,
            inherited,
            windows.checks(window)[inherited:],
            self._noise[window.columns],
            self._usual[window.rows].astype(np.float32),
            cycles * shape.slots + self._slots[window.rows],
            np.where(types < 0, -1, (faults.first_cycles[window.columns] - origin) * shape.mechanism_types + types),
            *exposures,
        )
