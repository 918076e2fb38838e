"""The paper's pseudo-measurements: the density that BP's posteriors suggest at each site."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from qptorch.base.sparse import SparseOperator
from qptorch.base.tensors import Constant
from qptorch.circuits.model.priors import MIN_PRIOR, PriorMap

_TABLE_LOG_P = np.linspace(-30.0, np.log(0.2499), 1024)


class PseudoMeasurement:
    """Scales each fault's probability by its mechanism's posterior over prior, inverts Psi, and averages by site."""

    def __init__(self, prior_map: PriorMap) -> None:
        self.prior_map = prior_map
        pairs, durations = prior_map.phi.matrix.tocoo(), prior_map.durations_us.array[:, 0]
        sites, within = np.divmod(pairs.col.astype(np.int64), prior_map.channels_per_site)
        faults = np.bincount(sites, pairs.data, prior_map.sites)
        self.measured = Constant(faults[:, None] > 0)
        self._channels, self._mechanisms, self._means = [], [], []
        for chosen in (within % 2 == 0, within % 2 == 1):
            weights = pairs.data[chosen] / faults[sites[chosen]], (sites[chosen], np.arange(chosen.sum()))
            self._means.append(SparseOperator(scipy.sparse.coo_array(weights, (prior_map.sites, chosen.sum()))))
            self._channels.append(Constant(pairs.col[chosen].astype(np.int64)))
            self._mechanisms.append(Constant(pairs.row[chosen].astype(np.int64)))
        self._x_durations = Constant(durations[within[within % 2 == 0] // 2, None])
        # The inverse of p_Z is a search, so it is tabulated for each layer duration.
        grid = torch.from_numpy(np.exp(_TABLE_LOG_P)), torch.from_numpy(durations[:, None])
        self._z_table = Constant(prior_map.transmon.density_from_z(*grid).numpy().ravel())
        self._z_offsets = Constant(within[within % 2 == 1, None] // 2 * len(_TABLE_LOG_P))

    def __call__(self, log_density: Tensor, priors: Tensor, posteriors: Tensor) -> Tensor:
        """Density [sites, shots]. It is negative where posteriors fall below the baseline."""
        channels, gains = self.prior_map.channels(log_density), posteriors / priors.clamp(min=MIN_PRIOR)
        device = log_density.device
        p_x, p_z = (
            channels.index_select(0, channel.on(device)) * gains.index_select(0, mechanism.on(device))
            for channel, mechanism in zip(self._channels, self._mechanisms, strict=True)
        )
        from_x = self.prior_map.transmon.density_from_x(p_x, self._x_durations.like(p_x))
        place = (p_z.clamp(min=MIN_PRIOR).log() - _TABLE_LOG_P[0]) / (_TABLE_LOG_P[1] - _TABLE_LOG_P[0])
        entry = place.round().clamp(0, len(_TABLE_LOG_P) - 1).long() + self._z_offsets.on(device)
        return self._means[0](from_x) + self._means[1](self._z_table.like(p_z).take(entry))
