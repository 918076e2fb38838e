"""The fit that a `BurstNetwork` goes with: rounds of BP that attribute faults, each followed by a perceptron."""

from torch import Tensor

from qptorch.base.stages import stage
from qptorch.base.transfers import to_device, to_host
from qptorch.circuits.windowing.windows import Windows
from qptorch.sensors.adaptive.fit import BurstFit
from qptorch.sensors.adaptive.model_selection import KindScores
from qptorch.sensors.adaptive.network import FEATURES, BurstNetwork, Carry
from qptorch.sensors.adaptive.site_model import Seen, as_plain
from qptorch.sensors.adaptive.span_model import Span
from qptorch.solvers.interface import Hardware


class NetworkFit(BurstFit):
    """Unless it `selects`, it refines with the network's own later rounds."""

    def __init__(self, windows: Windows, refines: bool = False, selects: bool = False) -> None:
        super().__init__(windows, refines)
        self._selects, self.carry_shape = selects, Carry.shape(len(self.xy_mm))

    def bytes_per_shot(self, cycles: int, backend: str) -> int:
        return cycles * len(self.xy_mm) * (40 if backend == "native" else 12 * FEATURES)

    def _first_rates(
        self, network: BurstNetwork, span: Span, seen: Seen, hardware: Hardware, carry: Carry | None
    ) -> tuple[Tensor, Tensor]:
        first = span.model.sites.first_rates(network, seen, hardware.backend, carry)
        return first, span.model.sites.fault_counts(first)

    def _unrefined(self, first: Tensor) -> Tensor:
        return as_plain(first) if self.refines else first

    def _refined(
        self, network: BurstNetwork, span: Span, seen: Seen, hardware: Hardware, first: Tensor, earlier: KindScores
    ) -> tuple[Tensor, KindScores | None]:
        if self._selects:
            return super()._refined(network, span, seen, hardware, first, earlier)
        with stage("sensor"):
            inputs = seen.on(hardware.device), to_device(first, hardware.device)
            return to_host(span.model.sites.later_rates(network, *inputs, hardware.backend))[0], None
