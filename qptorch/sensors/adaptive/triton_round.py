"""Launches the sensor's fused round."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from qptorch.base.tensors import Constant
from qptorch.base.triton_launch import Launch
from qptorch.sensors.adaptive import triton_kernels as kernels
from qptorch.sensors.adaptive.network import POOL_WIDTHS, BurstNetwork, Carry

_SCORE = Launch(kernels.score_sites, block=128)
_POOL = Launch(kernels.pool_and_filter, block=32)
_REFIT = Launch(kernels.refit_places, block=64)


class TritonRound:
    """`reach` is [sites, columns], and `pools` is [widths x qubits, qubits]."""

    def __init__(
        self, sensitivity: scipy.sparse.csr_array, pools: scipy.sparse.csr_array, contexts: np.ndarray
    ) -> None:
        by_width = [pools[at : at + pools.shape[1]] for at in range(0, pools.shape[0], pools.shape[1])]
        near = scipy.sparse.csr_array(sum(by_width))
        pairs = np.repeat(np.arange(near.shape[0]), np.diff(near.indptr)), near.indices
        self._sensitivity = _constants(sensitivity.indptr, sensitivity.indices, sensitivity.data)
        self._pools = _constants(near.indptr, near.indices, np.stack([each[pairs] for each in by_width], axis=1))
        self._contexts = Constant(contexts.astype(np.float32))

    def __call__(
        self,
        network: BurstNetwork,
        step: int,
        priors: Tensor,
        found: Tensor,
        rates: Tensor,
        is_open: Tensor | None,
        carry: Carry | None,
    ) -> None:
        """Writes over `rates`. `is_open` is bool [qubits, blocks, 1, shots], or None in the first round."""
        (qubits, blocks, kinds, shots), device, first = rates.shape, rates.device, is_open is None
        scores, levels, informations = (torch.empty_like(rates) for _ in range(3))
        sensitivity, pools = ([each.on(device) for each in arrays] for arrays in (self._sensitivity, self._pools))
        _SCORE(
            qubits * blocks * kinds, shots, *sensitivity, priors, found, rates, scores, levels, informations, shots,
            *priors.expand(-1, shots).stride(), FIRST=first,
            traffic=4 * (2 * len(sensitivity[1]) + (4 - 2 * first) * qubits * blocks * kinds),
        )  # fmt: skip
        open_places = rates.new_empty(1, dtype=torch.int8) if is_open is None else is_open.to(torch.int8)
        open_qubits = open_places if first else open_places.amax(1)
        series = len(POOL_WIDTHS) * kinds
        features = rates.new_empty(qubits * blocks * kernels.GROUPS.value * series, shots)
        _POOL(
            qubits, shots, *pools, scores, levels, open_qubits, carry.values if carry else scores, features, shots,
            blocks, carry.blocks if carry else 0, FIRST=first, CARRIES=carry is not None,
            traffic=4 * (len(features) + qubits * blocks * (series + 2 * kinds)),
        )  # fmt: skip
        _REFIT(
            qubits * blocks, shots, features, informations, self._contexts.on(device),
            *(layer[step] for layer in network.layers), open_places, rates, shots, FIRST=first,
            traffic=4 * (len(features) + 3 * qubits * blocks * kinds),
        )  # fmt: skip


def _constants(starts: np.ndarray, indices: np.ndarray, values: np.ndarray) -> list[Constant]:
    return [Constant(starts.astype(np.int64)), Constant(indices.astype(np.int64)), Constant(values.astype(np.float32))]
