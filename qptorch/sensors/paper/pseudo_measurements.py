"""The paper's pseudo-measurements: the density that BP's posteriors suggest at each site."""

import math

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from qptorch.base.caching import cached_property
from qptorch.base.sparse import SparseOperator
from qptorch.base.tensors import Constant
from qptorch.circuits.model.priors import MIN_PRIOR, PriorMap

# The inverse of p_Z is a search, so it is tabulated at evenly spaced logarithms.
TABLE_SIZE, TABLE_START = 1024, -30.0
TABLE_STEP = (math.log(0.2499) - TABLE_START) / (TABLE_SIZE - 1)


class PseudoMeasurement:
    """Scales each fault's probability by its mechanism's posterior over prior, inverts Psi, and averages by site."""

    def __init__(self, prior_map: PriorMap) -> None:
        self.prior_map, pairs = prior_map, prior_map.phi.matrix.tocoo()
        sites = pairs.col // prior_map.channels_per_site
        faults = np.bincount(sites, pairs.data, prior_map.sites)
        self.measured = Constant(faults > 0)
        # [channels, mechanisms]: what share of a site's faults each pair has.
        self.shares = SparseOperator(
            scipy.sparse.coo_array((pairs.data / faults[sites], (pairs.col, pairs.row)), pairs.shape[::-1])
        )
        grid = np.exp(TABLE_START + TABLE_STEP * np.arange(TABLE_SIZE)), prior_map.durations_us.array
        self.z_table = Constant(prior_map.transmon.density_from_z(*map(torch.from_numpy, grid)).float().numpy())

    @cached_property
    def _pairs(self) -> list[tuple[Constant, Constant, Constant, SparseOperator]]:
        """Of X and of Z: each pair's channel, mechanism and duration, and the mean over a site's pairs."""
        pairs, prior_map, found = self.shares.matrix.tocoo(), self.prior_map, []
        sites, within = np.divmod(pairs.row, prior_map.channels_per_site)
        for chosen in (within % 2 == 0, within % 2 == 1):
            weights = pairs.data[chosen], (sites[chosen], np.arange(chosen.sum()))
            mean = SparseOperator(scipy.sparse.coo_array(weights, (prior_map.sites, chosen.sum())))
            channels, mechanisms, durations = (x[chosen].astype(np.int64) for x in (pairs.row, pairs.col, within // 2))
            found.append((Constant(channels), Constant(mechanisms), Constant(durations), mean))
        return found

    def __call__(self, log_density: Tensor, priors: Tensor, posteriors: Tensor) -> Tensor:
        """Density [sites, shots]. It is negative where posteriors fall below the baseline."""
        channels, gains = self.prior_map.channels(log_density), posteriors / priors.clamp(min=MIN_PRIOR)
        device, ((*_, x_durations, x_mean), (*_, z_durations, z_mean)) = log_density.device, self._pairs
        p_x, p_z = (
            channels.index_select(0, channel.on(device)) * gains.index_select(0, mechanism.on(device))
            for channel, mechanism, *_ in self._pairs
        )
        dt_us = self.prior_map.durations_us.like(p_x).index_select(0, x_durations.on(device))
        place = (p_z.clamp(min=MIN_PRIOR).log() - TABLE_START) / TABLE_STEP
        entry = place.round().clamp(0, TABLE_SIZE - 1).long() + TABLE_SIZE * z_durations.on(device)[:, None]
        return x_mean(self.prior_map.transmon.density_from_x(p_x, dt_us)) + z_mean(self.z_table.like(p_z).take(entry))
