"""The fit of a network for bursts, which reads the detections themselves and runs no BP."""

import torch
from torch import Tensor

from qptorch.base.caching import cached_property
from qptorch.base.tensors import CPU, SHOT_MULTIPLE
from qptorch.sensors.adaptive.fit import BurstFit
from qptorch.sensors.adaptive.network import Carry
from qptorch.sensors.adaptive.site_model import BLOCK_CYCLES, Seen
from qptorch.sensors.adaptive.span_model import Span, SpanModel
from qptorch.sensors.learned.network import SyndromeNetwork
from qptorch.sensors.learned.site_inputs import Patches, SiteReader
from qptorch.solvers.interface import Hardware


class LearnedFit(BurstFit):
    mixed_share = 1.5

    def bytes_per_shot(self, cycles: int, backend: str) -> int:
        """On the CPU, the states of the network's layers are those of a few shots only."""
        return cycles * len(self.xy_mm) * (40 if backend == "native" else 200)

    @cached_property
    def _patches(self) -> Patches:
        return Patches(self.xy_mm)

    def _first_rates(
        self, network: SyndromeNetwork, span: Span, seen: Seen, hardware: Hardware, carry: Carry | None
    ) -> tuple[Tensor, Tensor]:
        step_cycles, shots, padded = network.shape.step_cycles, len(seen.detections), seen.padded()

        def build(model: SpanModel) -> SiteReader:
            return SiteReader(model.checks, model.background, model.exposures, step_cycles, self._patches)

        reader = self.windows.shared("site reader", span.window, lambda: span[1:], build)
        size = SHOT_MULTIPLE if hardware.device == CPU else len(padded.detections)  # so few stay in the cache
        parts = (padded.of(slice(first, first + size)) for first in range(0, shots, size))
        each = [network(reader(part.detections.T.float(), part.background), None).rates for part in parts]
        rates = each[0] if len(each) == 1 else torch.cat(each, -1)
        steps = torch.arange(0, len(span.model.t_us), BLOCK_CYCLES, device=rates.device) // step_cycles
        by_block = rates.permute(2, 1, 0, 3)[..., :shots].index_select(1, steps)
        return by_block, reader.fault_counts(rates.flatten(0, 2))[:, :shots]
