#!/usr/bin/env bash
# Builds the CPU kernels with AddressSanitizer and UBSan, and runs their tests on that build.
# Without AVX-512, its 16-lane kernels are compiled for AVX2, so their tiling is tested anyway.
set -euo pipefail
cd "$(dirname "$0")/.."
root=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

flags="-O1 -fsanitize=address,undefined -fno-sanitize-recover=all"
grep -q avx512f /proc/cpuinfo || flags+=" -DKANOPS_EMULATE_AVX512"
mkdir "$work/source"
cp -r csrc kanops models forecast triton_kernels setup.py pyproject.toml README.md LICENSE "$work/source"
CXX=g++ KANOPS_CXXFLAGS=$flags KANOPS_BUILD_CPU=1 KANOPS_BUILD_CUDA=0 \
  python -m pip install --quiet --no-deps --target "$work/site" "$work/source"

cd "$work/site"
export LD_PRELOAD="$(g++ -print-file-name=libasan.so) $(g++ -print-file-name=libstdc++.so)"
export ASAN_OPTIONS=detect_leaks=0 PYTHONPATH=$PWD
python -c "import kanops._C as C; assert C.__file__.startswith('$PWD'); print(C.instruction_sets)"
python -m pytest -q -n 0 --capture=sys -p no:cacheprovider "$root"/tests/backends/{cpu,convolution} "$@"
