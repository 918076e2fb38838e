import numpy as np
import pytest
import torch

from qptorch.base.bits import ShotBits, packed_bits


@pytest.mark.parametrize("width", [0, 1, 8, 13, 70])
def test_bits_are_packed_as_numpy_packs_them(width):
    bits = np.random.default_rng(width).random((5, width)) < 0.5
    packed = np.packbits(bits, axis=1, bitorder="little")
    np.testing.assert_array_equal(packed_bits(torch.from_numpy(bits)), packed)
    shots, order = ShotBits.checked(packed, width, "bits", packed=True), np.arange(width)[:2:-1]
    for part in (slice(None), slice(width // 3, width - 1), order):
        np.testing.assert_array_equal(shots.dense(part), bits[:, part])
