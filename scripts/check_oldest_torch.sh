#!/usr/bin/env bash
# Runs the layers' tests on the oldest torch that pyproject.toml admits, in a fresh environment.
# With PYTHON set to one that has that torch, kanops and the test tools, it installs nothing.
set -euo pipefail
cd "$(dirname "$0")/.."
root=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
if [[ -z ${PYTHON:-} ]]; then
  python3 -m venv "$work/venv"
  PYTHON=$work/venv/bin/python
  floor=$(grep -o '"torch>=[0-9.]*' pyproject.toml | cut -d= -f2)
  "$PYTHON" -m pip install -q "torch==$floor.*" pytest pytest-xdist hypothesis safetensors .
fi
cd "$work"
"$PYTHON" -m pytest -q "$root"/tests/{nn,ops,reference,backends/eager,test_{init,linalg,precision}.py} \
  -k "not gemm and not triton" "$@"  # the Triton kernels need a newer Triton
