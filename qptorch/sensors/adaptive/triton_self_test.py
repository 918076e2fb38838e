"""Tries the Triton round once on each device, before a user's shots depend on it."""

import functools

import numpy as np
import scipy.sparse
import torch

from qptorch.base.errors import self_check
from qptorch.sensors.adaptive.network import BurstNetwork, Carry
from qptorch.sensors.adaptive.site_model import Seen, SiteModel, spatial_pools

_QUBITS, _BLOCKS, _CHECKS, _MECHANISMS, _SHOTS = 3, 2, 4, 8, 5
_TOLERANCE = 0.05  # of the summed rates; tensor cores round the perceptron's inputs to 10 bits


@functools.cache
def round_fault(device: torch.device) -> str | None:
    """What went wrong, if anything. The sensor then runs in torch."""
    return self_check("the sensor's triton kernels", device, lambda: _compare_with_torch(device))


@torch.no_grad()
def _compare_with_torch(device: torch.device) -> None:
    rng, places = np.random.default_rng(0), np.c_[np.arange(_QUBITS), np.zeros(_QUBITS)]
    checks = scipy.sparse.csr_array(np.eye(_CHECKS, _MECHANISMS) + np.eye(_CHECKS, _MECHANISMS, 3))
    sensitivity = scipy.sparse.csr_array(
        1.0 * (rng.random((_MECHANISMS, _QUBITS * _BLOCKS * len(BurstNetwork.kinds))) < 0.2)
    )
    sites, network = (
        SiteModel(checks, np.full(_MECHANISMS, 0.02), sensitivity, spatial_pools(places), 0),
        BurstNetwork.load(),
    )
    seen, results = Seen(torch.from_numpy(rng.random((_SHOTS, _CHECKS)) < 0.5)).on(device), []
    for backend in ("triton", "torch"):
        carry = Carry(torch.ones(*Carry.shape(_QUBITS), _SHOTS, dtype=torch.float32, device=device), 1)
        results.append(sites.first_rates(network.to(device), seen, backend, carry))
    fused, plain = results
    if not (fused - plain).abs().sum() <= _TOLERANCE * plain.sum():
        raise ArithmeticError("results differ from torch's")
