"""Checkpoints that several tests share."""

import math
from unittest import mock

import pytest
from recorded_chips import surface_chip

import qptorch
from qptorch.training import recordings


@pytest.fixture(scope="session")
def surface_checkpoint(tmp_path_factory):
    """Of a few steps on ten rounds, and kept whatever it gains."""
    path, chip = tmp_path_factory.mktemp("learned") / "chip.pt", surface_chip(10)
    with mock.patch.object(recordings, "_LEAST_LEAD", -math.inf), mock.patch.object(recordings, "_NETWORKS", 2):
        qptorch.train(chip.without_noise(), *qptorch.sample(chip, shots=6000, seed=1), out=path, steps=25)
    return str(path)
