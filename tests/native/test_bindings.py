import os
import subprocess
import sys

import numpy as np
import pytest
import sinter
from problems import needs_native

from qptorch.base import native

SWEEP = """
codes = ["surface5", "bb72"]
cycles = 8
noise = 0.004
decoders = ["static", "adaptive", { decoder = "adaptive", window = 4, label = "windows" }, "genie"]
max_shots = 96
shots_per_strike = 32
strikes = [
  { count = 2, xy_mm = [0, 0], spread_mm = 2 },
  { kind = "readout", strength = 0.3, extent = "region", onset_us = 0 },
]
"""


@needs_native
@pytest.mark.parametrize("product", [np.zeros((1, 2, 3)), np.zeros((1, 3, 2), np.float32).transpose(0, 2, 1)])
def test_an_output_that_would_have_to_be_copied_is_refused(product):
    matrix = native.kernels().SparseMatrix(np.int32([0, 1, 2]), np.int32([0, 1]), np.float32([1, 1]), 2)
    with pytest.raises(TypeError):
        matrix.multiply(np.ones((1, 2, 3), np.float32), product)


@pytest.mark.skipif(len(native.instruction_sets()) < 2, reason="there is one instruction set")
def test_a_sweep_gives_the_same_counts_on_every_instruction_set(tmp_path):
    """torch and NumPy are held to each one too. The histogram of confidences makes a small difference show."""
    (tmp_path / "c.toml").write_text(SWEEP)
    counts = []
    for name in native.instruction_sets():
        narrower = {"baseline": "X86_V3 X86_V4 AVX2 FMA3 AVX512F AVX512_SKX", "avx2": "X86_V4 AVX512F AVX512_SKX"}.get(
            name, ""
        )
        environment = {
            "QPTORCH_ISA": name,
            "ATEN_CPU_CAPABILITY": name.replace("baseline", "default"),
            "NPY_DISABLE_CPU_FEATURES": narrower,
        }
        command = [sys.executable, "-m", "qptorch", "sweep", "c.toml", "--out", f"{name}.csv", "--threads", "1"]
        subprocess.run(command, cwd=tmp_path, env=os.environ | environment, check=True, capture_output=True)
        rows = sinter.read_stats_from_csv_files(tmp_path / f"{name}.csv")
        counts.append(
            {
                row.strong_id: (row.errors, {k: n for k, n in row.custom_counts.items() if "micro" not in k})
                for row in rows
            }
        )
    assert sum(errors for errors, _ in counts[0].values()) > 100 and all(each == counts[0] for each in counts)
