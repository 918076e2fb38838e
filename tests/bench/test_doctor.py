import contextlib
import functools
import json
import os
import time

import pytest
import torch
from mock_device import mock_device
from problems import needs_native

from qptorch.bench import device_checks, full_check
from qptorch.cli import run
from qptorch.cli.doctor import missing_for_triton
from qptorch.decoding.presets import PRESETS

pytestmark = needs_native


@pytest.fixture
def small_checks(monkeypatch, tmp_path):
    """In this process, as the stand-in for a GPU lives here."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(full_check, "in_a_process", lambda seconds, *call: full_check.outcome_of(*call))
    monkeypatch.setattr(device_checks, "FALLBACKS", [])
    small = functools.partial(device_checks.Setup, code="surface3", cycles=6, shots=32, compared_shots=32)
    monkeypatch.setattr(device_checks, "Setup", small)
    with contextlib.nullcontext() if torch.cuda.is_available() else mock_device():
        yield lambda: (
            run(["doctor", "--device", "cuda", "--full", "--threads", "8"]),
            json.loads((tmp_path / "qptorch-doctor.json").read_text())["checks"],
        )


def test_the_full_check_covers_every_decoder_and_command(small_checks, capsys):
    status, checks = small_checks()
    assert status == 0, {name: figures for name, figures in checks.items() if "fault" in figures}
    for name in (*PRESETS, "sweep of ekf", "study of ekf"):
        assert checks[name]["ms_per_shot"] > 0 and checks[name]["model_ms_per_shot"] > 0
    assert checks["train on bursts"]["steps"] == checks["train on a recording"]["steps"] == 4
    assert "the model's" in capsys.readouterr().out


@pytest.mark.skipif(torch.cuda.is_available(), reason="it breaks the stand-in")
def test_a_wrong_kernel_is_named_and_the_rest_still_run(small_checks, monkeypatch):
    from qptorch.sensors.paper import triton_kernels

    chosen = {name: check for name, check in full_check.all_checks().items() if name in ("em", "ekf")}
    monkeypatch.setattr(full_check, "all_checks", lambda: dict(sorted(chosen.items())))
    with monkeypatch.context() as patch:
        patch.setattr(triton_kernels, "filter_cycle", lambda *_: None)
        status, checks = small_checks()
    assert status == 1 and "fault" not in checks["em"]
    assert "differ" in checks["ekf"]["fault"] and not any(x.startswith("/") for x in checks["ekf"]["traceback"])


def test_a_crash_or_a_hang_is_a_fault_like_any_other():
    assert full_check.in_a_process(60, os._exit, 7) == {"fault": "its process died, with status 7"}
    assert "did not end" in full_check.in_a_process(0.1, time.sleep, 600)["fault"]


def test_a_node_without_a_compiler_is_told_so(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    assert "no C compiler" in missing_for_triton()
