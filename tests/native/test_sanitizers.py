import shutil
import subprocess

import pytest
from problems import ROOT

from qptorch.base import native

FLAGS = {
    "baseline": [],
    "avx2": ["-mavx2", "-mfma", "-mbmi"],
    "avx512": ["-mavx512f", "-mavx512dq", "-mavx512bw", "-mavx512vl", "-mfma", "-mbmi"],
}


@pytest.mark.skipif(not shutil.which("c++"), reason="no C++ compiler")
@pytest.mark.parametrize("instruction_set", native.instruction_sets())
def test_kernels_are_clean_under_address_and_undefined_behaviour_sanitizers(tmp_path, instruction_set):
    sources = [path for path in (ROOT / "native").rglob("*.cpp") if path.parent.name != "bindings"]
    unit = tmp_path / "all.cpp"  # one unit compiles the headers once
    unit.write_text("".join(f'#include "{path}"\n' for path in [*sources, ROOT / "tests/native/fuzz.cpp"]))
    options = ["-std=c++17", "-pthread", "-Wno-psabi", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    subprocess.run(
        ["c++", *options, *FLAGS[instruction_set], "-I", ROOT / "native", unit, "-o", tmp_path / "fuzz"], check=True
    )
    assert subprocess.check_output([tmp_path / "fuzz"], text=True) == "clean\n"
