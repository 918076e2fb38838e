#!/usr/bin/env bash
# Runs the tests with the lowest version of every dependency that pyproject.toml allows. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."

environment=$(mktemp -d)
trap 'rm -rf "$environment"' EXIT
python3 -m venv "$environment"
source "$environment/bin/activate"
python - > "$environment/lowest.txt" <<'PYTHON'
import re, tomllib

project = tomllib.load(open("pyproject.toml", "rb"))["project"]
for requirement in project["dependencies"] + sum((project["optional-dependencies"][x] for x in ("gpu", "cluster")), []):
    print("==".join(re.match(r"([\w-]+)>=([\d.]+)", requirement).groups()))
PYTHON
pip install --quiet --constraint "$environment/lowest.txt" ".[gpu,cluster]" pytest pytest-xdist
python -m pytest "$@"
