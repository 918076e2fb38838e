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
def test_unit_tests_and_fuzzing_pass_under_address_and_undefined_behaviour_sanitizers(tmp_path, instruction_set):
    sources = [path for path in (ROOT / "native").rglob("*.cpp") if path.parent.name != "bindings"]
    tests = sorted((ROOT / "tests/native").glob("*.cpp"))
    unit = tmp_path / "all.cpp"  # one unit compiles the headers once
    unit.write_text("".join(f'#include "{path}"\n' for path in [*sources, *tests]))
    options = ["-std=c++17", "-pthread", "-Wno-psabi", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    subprocess.run(
        ["c++", *options, *FLAGS[instruction_set], "-I", ROOT / "native", unit, "-o", tmp_path / "tests"], check=True
    )
    run = subprocess.run([tmp_path / "tests"], capture_output=True, text=True, check=False)
    lines = run.stdout.splitlines()  # the name of each test that started, and then how it ended
    assert (run.returncode, lines[-1:]) == (0, ["clean"]), "\n".join([*lines[-2:], run.stderr])
    assert len(lines) - 1 == sum(path.read_text().count("\nTEST(") for path in tests)
