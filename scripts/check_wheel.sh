#!/usr/bin/env bash
# Builds the Linux wheel, repairs it, and runs the demo from it in a fresh environment with no compiler on the path.
# Arguments go to the demo.
set -euo pipefail
cd "$(dirname "$0")/.."

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
python3 -m venv "$work/build"
"$work/build/bin/pip" install --quiet auditwheel patchelf
time "$work/build/bin/pip" wheel --quiet --no-deps --wheel-dir "$work/built" .
PATH="$work/build/bin:$PATH" auditwheel repair --wheel-dir "$work/repaired" "$work"/built/*.whl

python3 -m venv "$work/user"
"$work/user/bin/pip" install --quiet torch==2.13.0
"$work/user/bin/pip" install --quiet "$work"/repaired/*.whl
cd "$work"
alone() { env PATH="$work/user/bin" "$@"; }
alone python -c "import qptorch_native.baseline"
alone qptorch --version
alone qptorch demo "$@"
