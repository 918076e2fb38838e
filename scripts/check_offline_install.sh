#!/usr/bin/env bash
# Installs from a folder of wheels, as docs/gpu.md tells a node without a network to, and tests the GPU path there.
# PYTHON names the interpreter. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
python=${PYTHON:-python3.12}
"$python" -m venv "$work/login"
versions=("torch==2.11.*" "triton==3.6.*" "numpy<2.4")  # that Triton's interpreter fails with a later NumPy
"$work/login/bin/pip" wheel --quiet --wheel-dir "$work/wheels" ".[gpu,cluster]" "${versions[@]}" pytest

"$python" -m venv "$work/node"
source "$work/node/bin/activate"
# Isolated, pip reads no settings that could name other places to look.
PIP_CONFIG_FILE=/dev/null pip --isolated install --quiet --no-index --find-links "$work/wheels" "qptorch[gpu,cluster]" pytest
python -c "import qptorch_native.baseline"
qptorch doctor
python -m pytest tests/solvers/test_triton.py tests/decoding/test_mock_device.py tests/bench/test_doctor.py "$@"
