"""A span of cycles as the sensor sees it: how each kind of noise at each site reaches the columns of the sectors."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.spatial
import torch
from torch import Tensor

from qptorch.base import native
from qptorch.base.caching import cached_property
from qptorch.base.sparse import SparseOperator
from qptorch.base.tensors import Constant, pad_shots
from qptorch.base.transfers import to_device
from qptorch.physics.diffusion import qubit_spacing_mm
from qptorch.physics.kinds import SENSED_KINDS, reaches_partners
from qptorch.sensors.adaptive.network import MEMORIES, POOL_WIDTHS, ROUNDS, BurstNetwork, Carry, pooled_features
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.kernels.cpp_sectors import NativeTiers
from qptorch.solvers.kernels.selection import sector_kernel
from qptorch.solvers.sectors import SplitModel

BLOCK_CYCLES = 2  # that share one estimate
_BP_ITERATIONS = 3  # the shipped weights were trained with so many
MIXED_SHARE = 1.0  # of the faults of relaxation, past which the other kinds count
# The rates below which an estimate is mostly haze. A gate's reaches more mechanisms, so less of it adds as many faults.
_HAZE = Constant(np.array([[0.004 if reaches_partners(name) else 0.02] for name in SENSED_KINDS]))
# Where relaxation leads over the whole shot, most of what a site ascribes to other kinds is relaxation too.
_PLAIN_WEIGHTS = Constant(np.array([[1.3]] + [[0.3]] * len(SENSED_KINDS[1:])))
_LEAST_EXPOSURE = 1e-4  # or one stray detection would outweigh all other evidence
_LEAST_BIAS = 1e-3  # of a mechanism whose prior is 1/2
_SETTLED_SHARE = 0.03  # of the background; a site whose estimate falls below it is not fitted again
_USUAL_LEVEL = 0.01  # of the background, as a rate; a site's context is relative to it


def is_mixed(fault_counts: Tensor, share: float = MIXED_SHARE) -> Tensor:
    """Which shots show other noise than quasiparticles. One round is enough for the rest."""
    return fault_counts[1] > share * fault_counts[0]


def as_plain(rates: Tensor) -> Tensor:
    """The first round's rates, if they are of quasiparticles alone."""
    return rates * _PLAIN_WEIGHTS.like(rates)


def from_plain(rates: Tensor) -> Tensor:
    return rates / _PLAIN_WEIGHTS.like(rates)


def _cleared(rates: Tensor) -> Tensor:
    """A mean over the possible kinds leaves a faint haze of each, which offers a decoder false paths."""
    return rates * rates / (rates + _HAZE.like(rates))


def spatial_pools(xy_mm: np.ndarray) -> SparseOperator:
    """[widths x qubits, qubits]: Gaussians around each qubit, cut off at two widths, that keep unit variance."""
    tree, pools = scipy.spatial.KDTree(xy_mm / qubit_spacing_mm(xy_mm)), [scipy.sparse.eye_array(len(xy_mm))]
    for width in POOL_WIDTHS[1:]:
        near = tree.sparse_distance_matrix(tree, 2 * width, output_type="ndarray")
        heights = np.exp(-0.5 * (near["v"] / width) ** 2)
        heights /= np.sqrt(np.bincount(near["i"], heights**2))[near["i"]]
        pools.append(scipy.sparse.coo_array((heights, (near["i"], near["j"])), (tree.n, tree.n)))
    return SparseOperator(scipy.sparse.vstack(pools))


def in_blocks(exposures: list[scipy.sparse.csr_array], qubits: int) -> scipy.sparse.csr_array:
    """From each kind's [mechanisms, cycles x qubits] to [mechanisms, qubits x blocks x kinds]."""
    cycles, kinds = exposures[0].shape[1] // qubits, len(exposures)
    blocks, (kind, cycle, qubit) = -(-cycles // BLOCK_CYCLES), np.indices((kinds, cycles, qubits)).reshape(3, -1)
    sites = np.arange(len(kind)), (qubit * blocks + cycle // BLOCK_CYCLES) * kinds + kind
    merge = scipy.sparse.csr_array((np.ones(len(kind)), sites), (len(kind), qubits * blocks * kinds))
    return scipy.sparse.csr_array(scipy.sparse.hstack(exposures) @ merge)


def sectors_apart(checks: Any) -> tuple[SplitModel, scipy.sparse.csr_array]:
    """One model of both sectors' columns with no link between them, and [columns, mechanisms]: what makes up each."""
    split = SplitModel(TannerGraph(checks))
    order = np.argsort(np.concatenate([sector.rows for sector in split.sectors]))
    apart = scipy.sparse.block_diag([sector.graph.matrix for sector in split.sectors], "csr")[order]
    mechanisms, sides = np.nonzero(split.columns >= 0)
    columns = split.columns[mechanisms, sides] + sides * split.sectors[0].graph.variables
    members = scipy.sparse.csr_array((np.ones(len(sides)), (columns, mechanisms)), (apart.shape[1], checks.shape[1]))
    return SplitModel(TannerGraph(apart), whole=True), members


def _context(level: np.ndarray, earlier: int) -> np.ndarray:
    """[qubits, blocks, contexts, 1]: the background, and how far the longer filters in time have had room to fill."""
    block, (middle, longest) = np.arange(level.shape[1]), MEMORIES[1:]
    features = (
        np.log(level / _USUAL_LEVEL),
        middle ** (earlier + block),
        middle ** block[::-1],
        longest ** (earlier + len(block)),
    )
    return np.stack(np.broadcast_arrays(*features), axis=2)[..., None]


class Seen(NamedTuple):
    """What a fit has to go by."""

    detections: Tensor  # bool [shots, detectors]
    background: Tensor | None = None  # [columns, shots]: exposures in place of the model's

    def of(self, shots: Tensor | slice) -> "Seen":
        return Seen(self.detections[shots], None if self.background is None else self.background[:, shots])

    def on(self, device: torch.device) -> "Seen":
        background = None if self.background is None else to_device(self.background, device)
        return Seen(to_device(self.detections, device), background)

    def padded(self) -> "Seen":
        return Seen(pad_shots(self.detections, dim=0), None if self.background is None else pad_shots(self.background))

    def arrays(self) -> list[np.ndarray | None]:
        return [None if each is None else each.contiguous().numpy() for each in self]


class SiteModel:
    """The sectors are taken as independent, which makes their BP three times as fast and loses little evidence.

    `reach` is from `in_blocks`, and `background` is each mechanism's exposure. A carry holds `earlier` blocks.
    """

    def __init__(
        self, checks: Any, background: np.ndarray, sensitivity: Any, pools: SparseOperator, earlier: int
    ) -> None:
        (self.sectors, members), self.pools, kinds = sectors_apart(checks), pools, len(BurstNetwork.kinds)
        self.shape = pools.columns, sensitivity.shape[1] // pools.columns // kinds, kinds
        self.members, self.sensitivity = SparseOperator(members), SparseOperator(members @ sensitivity)
        self.squared_sensitivity = SparseOperator(self.sensitivity.matrix.power(2).T)
        self.background = Constant((members @ background).clip(min=_LEAST_EXPOSURE)[:, None])
        self.level = Constant(self._background_level())
        self.context = Constant(_context(self.level.array, earlier))
        is_other = np.arange(self.sensitivity.columns) % kinds > 0
        self.expected_faults = SparseOperator(np.stack([~is_other, is_other]) * self.sensitivity.matrix.sum(0))

    def _background_level(self) -> np.ndarray:
        """[qubits, blocks]: the rate that would add as many faults as the background. An idle site gets 1e-3."""
        expected_faults = (self.sensitivity.matrix.T @ self.background.array).reshape(self.shape).sum(2)
        return (expected_faults + 1e-6) / (self.squared_sensitivity.matrix.sum(1).reshape(self.shape).sum(2) + 1e-3)

    def exposures(self, priors: Tensor) -> Tensor:
        """[columns, padded shots], from [shots, mechanisms]."""
        exposures = pad_shots(priors.T).contiguous().mul(-2).add_(1).abs_().clamp_(min=_LEAST_BIAS).log_().neg_()
        return self.members(exposures).clamp_(min=_LEAST_EXPOSURE)

    def fault_counts(self, rates: Tensor) -> Tensor:
        """[2, shots]: the faults that relaxation adds, and that the other kinds do."""
        return self.expected_faults(rates.detach().flatten(0, 2))

    def first_rates(self, network: BurstNetwork, seen: Seen, backend: str, carry: Carry | None = None) -> Tensor:
        """float32 [qubits, blocks, kinds, shots]."""
        rates = seen.detections.new_zeros(*self.shape, len(seen.detections), dtype=torch.float32)
        return self.refit(network, seen, rates, range(1), backend, carry)

    def later_rates(self, network: BurstNetwork, seen: Seen, rates: Tensor, backend: str) -> Tensor:
        """These rounds score what is left unexplained, which is mostly noise, so they carry nothing."""
        return _cleared(self.refit(network, seen, rates, range(1, ROUNDS), backend))

    def trainable_rates(self, network: BurstNetwork, seen: Seen, refines: bool, backend: str) -> Tensor:
        """All the rounds, in torch."""
        rates = seen.detections.new_zeros(*self.shape, len(seen.detections), dtype=torch.float32)
        rates = self.torch_rounds(network, seen, rates, range(1), backend)
        if not refines:
            return rates
        mixed = is_mixed(self.fault_counts(rates)).nonzero()[:, 0]
        if not len(mixed):
            return as_plain(rates)
        later = self.torch_rounds(network, seen.of(mixed), rates[..., mixed], range(1, ROUNDS), backend)
        return as_plain(rates).index_copy(3, mixed, _cleared(later))

    def refit(
        self, network: BurstNetwork, seen: Seen, rates: Tensor, rounds: range, backend: str, carry: Carry | None = None
    ) -> Tensor:
        """The fused rounds in C++ may write over `rates`."""
        if backend == "native":
            layers, rates = [layer.detach().numpy() for layer in network.layers], rates.contiguous()
            carried = (carry.values.flatten(0, 2).numpy(), carry.blocks) if carry else (None, 0)
            self.compiled.fit(layers, rounds.start, rounds.stop, *seen.arrays(), rates.flatten(0, 2).numpy(), *carried)
            return rates
        shots, padded = rates.shape[3], carry and carry._replace(values=pad_shots(carry.values))
        rates = self.torch_rounds(network, seen.padded(), pad_shots(rates), rounds, backend, padded)
        if carry and padded:
            carry.values[:] = padded.values[..., :shots]
        return rates[..., :shots]

    def torch_rounds(
        self, network: BurstNetwork, seen: Seen, rates: Tensor, rounds: range, backend: str, carry: Carry | None = None
    ) -> Tensor:
        for step in rounds:
            fitted = network(step, self.features(seen, rates, backend, None if step else carry), rates)
            rates = torch.where(self.is_open(rates), fitted, rates) if step else fitted
        return rates

    def is_open(self, rates: Tensor) -> Tensor:
        return rates.sum(2, keepdim=True) > _SETTLED_SHARE * self.level.like(rates)[..., None, None]

    def posteriors(self, seen: Seen, backend: str) -> Tensor:
        """[columns, shots], under the background alone."""
        return self._found(seen, self._priors(seen, None), backend)

    def _priors(self, seen: Seen, rates: Tensor | None) -> Tensor:
        """[columns, shots or 1]."""
        dtype = torch.float32 if rates is None else rates.dtype
        exposure = self.background.on(seen.detections.device, dtype) if seen.background is None else seen.background
        return -0.5 * torch.expm1(-exposure if rates is None else -exposure - self.sensitivity(rates.flatten(0, 2)))

    def _found(self, seen: Seen, priors: Tensor, backend: str) -> Tensor:
        """BP's posteriors count as data: no gradient passes through them."""
        (beliefs,) = sector_kernel(self.sectors, backend)(seen.detections, priors.detach().T, _BP_ITERATIONS)
        return torch.sigmoid(-beliefs.llrs.T.contiguous())

    def features(self, seen: Seen, rates: Tensor, backend: str, carry: Carry | None = None) -> Tensor:
        priors = self._priors(seen, rates)
        response = (0.5 - priors) / (priors * (1 - priors))
        slopes = self.sensitivity.T((self._found(seen, priors, backend) - priors) * response)
        information = self.squared_sensitivity((0.5 - priors) * response)
        return pooled_features(
            self.pools, self.context.like(rates), slopes.view_as(rates), information.view_as(rates), rates, carry
        )

    @cached_property
    def compiled(self) -> Any:
        module: Any = native.kernels()
        settled = _SETTLED_SHARE * self.level.array
        arrays = (
            np.ravel(values).astype(np.float32) for values in (self.background.array, self.context.array, settled)
        )
        matrices = self.sensitivity.compiled, self.pools.compiled
        return module.SiteModel(
            NativeTiers(self.sectors, module).compiled, *matrices, *arrays, MEMORIES, _BP_ITERATIONS
        )
