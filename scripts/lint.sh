#!/usr/bin/env bash
# Checks format, lint, imports and types; with --fix, repairs what it can first. Needs the `lint` extra.
set -euo pipefail
cd "$(dirname "$0")/.."

native=$(find csrc tests/native -name '*.h' -o -name '*.cpp' -o -name '*.cu' -o -name '*.cuh')
if [[ ${1:-} == --fix ]]; then
  ruff format .
  ruff check --fix .
  clang-format -i $native
fi
ruff format --check .
ruff check . --output-format concise
clang-format --dry-run --Werror $native

# These cannot follow setuptools' package-dir, so they get the folders laid out as installed.
layout=$(mktemp -d)
trap 'rm -rf "$layout"' EXIT
cp -r kanops "$layout"
cp -r models forecast triton_kernels "$layout/kanops"
root=$PWD
cd "$layout"
lint-imports "$root/pyproject.toml" --no-cache | sed -n '/^Analyzed/,$p'
mypy --config-file "$root/pyproject.toml" --cache-dir "$root/.mypy_cache" -p kanops
