import os

import pytest
import torch

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # read when Triton is imported

from qptorch.base import native
from qptorch.cli import run


def pytest_terminal_summary(terminalreporter):
    gpu = "Triton on CUDA" if torch.cuda.is_available() else "Triton in its interpreter (no GPU)"
    terminalreporter.write_line(f"back ends tested: native {list(native.instruction_sets())}, torch with ldpc, {gpu}")


@pytest.fixture(params=["cpu", "cuda"][: 1 + torch.cuda.is_available()])
def device(request):
    return request.param


@pytest.fixture
def cli(capfd, tmp_path, monkeypatch):
    """Runs a command in an empty directory. `fails` is part of the one line that it must print."""
    monkeypatch.chdir(tmp_path)

    def call(command, *arguments, fails=None):
        status = run([*command.split(), *map(str, arguments)])
        out, err = capfd.readouterr()
        if fails is None:
            assert status == 0, err
        else:
            assert status != 0 and len(err.splitlines()) == 1 and fails in err, err
        return out

    return call
