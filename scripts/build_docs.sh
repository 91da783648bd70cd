#!/usr/bin/env bash
# Builds the manual as a site, in the folder given or in site/. Needs the `docs` extra.
set -euo pipefail
cd "$(dirname "$0")/.."
site=$(realpath -m "${1:-site}")

# The reference is read from the source, which needs the folders laid out as installed.
layout=$(mktemp -d)
trap 'rm -rf "$layout"' EXIT
cp -r kanops docs mkdocs.yml "$layout"
cp -r models forecast triton_kernels "$layout/kanops"
sed 's#](docs/#](#g; s#](CONTRIBUTING.md)#](contributing.md)#; s#\[\([^]]*\)](LICENSE)#\1#' README.md > "$layout/docs/index.md"
sed 's#](docs/#](#g' CONTRIBUTING.md > "$layout/docs/contributing.md"
cd "$layout"
mkdocs build --strict --site-dir "$site"
