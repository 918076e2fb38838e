"""The learned sensor's C++ kernels, against the same steps in plain torch and float64."""

import numpy as np
import pytest
import scipy.sparse
import torch

from qptorch.base import native
from qptorch.base.sparse import SparseOperator
from qptorch.base.tensors import merged_shots
from qptorch.sensors.learned.network import Block
from qptorch.sensors.parity_bits import ParityBits


@pytest.fixture(params=native.instruction_sets())
def kernels(request, monkeypatch):
    monkeypatch.setattr(native, "kernels", lambda: native.load(request.param))


def sparse(rows, columns):
    return scipy.sparse.random_array((rows, columns), density=0.4, random_state=np.random.default_rng(rows))


@pytest.mark.parametrize(
    ("width", "dilation", "steps", "shots"), [(16, 1, 4, 11), (32, 3, 5, 32), (48, 4, 2, 1), (20, 1, 3, 5)]
)
def test_a_block_gives_what_torch_does_wherever_a_shot_sits(kernels, width, dilation, steps, shots):
    torch.manual_seed(width)
    block, neighbours = Block(width, dilation, True), SparseOperator(sparse(7, 7))
    state = torch.randn(steps, 7, shots, width)
    with torch.no_grad():
        block.bias.normal_()
        fused, last = block(state, neighbours), block(state[:, :, -1:].contiguous(), neighbours)
    assert block(state, neighbours).requires_grad
    assert width % 16 or torch.equal(fused[:, :, -1:], last)
    torch.testing.assert_close(fused.double(), block.double()(state.double(), neighbours), atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("shots", [1, 37, 250])
def test_probabilities_keep_their_digits_from_tiny_to_saturated(kernels, shots):
    bits = ParityBits(sparse(30, 9), np.geomspace(1e-9, 1, 30), np.arange(30) % 7 == 0, np.ones(0))
    rates = torch.from_numpy(np.random.default_rng(shots).lognormal(-6, 6, (9, shots))).float()
    torch.testing.assert_close(
        bits.probabilities(rates).double(), bits.probabilities(rates.double()), atol=0, rtol=1e-6
    )


def test_parts_of_the_shots_merge_in_the_order_that_is_asked():
    values = torch.arange(30.0).view(2, 3, 5)
    parts = [(shots, values[..., shots]) for shots in (torch.tensor([3, 0]), torch.tensor([4, 1]))]
    assert torch.equal(merged_shots(parts, torch.tensor([1, 3, 2, 4])), values[..., [1, 3, 3, 4]])
