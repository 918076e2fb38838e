#!/usr/bin/env bash
# Compiles the kernels for ARM and for Windows, and links them to the fuzz test. Nothing is run, and the Python
# bindings are left out, as they need that system's Python.
# On Debian: apt-get install g++-aarch64-linux-gnu g++-mingw-w64-x86-64-posix
set -euo pipefail
cd "$(dirname "$0")/.."

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
find "$PWD/native" "$PWD/tests/native" -name '*.cpp' -not -path '*/bindings/*' | sort | sed 's/.*/#include "&"/' > "$work/all.cpp"

compile() {
  "$@" -std=c++17 -O2 -ffp-contract=off -pthread -Wall -Wextra -Wno-psabi -Wno-maybe-uninitialized -Werror -I native "$work/all.cpp" -o "$work/fuzz"
  echo "compiled: $*"
}
compile aarch64-linux-gnu-g++
compile x86_64-w64-mingw32-g++-posix
compile x86_64-w64-mingw32-g++-posix -mavx2 -mfma -mbmi -mpopcnt -Wa,-muse-unaligned-vector-move
