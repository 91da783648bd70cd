"""Cross-compiles the CPU kernels for aarch64, and holds them to the reference under qemu-user.

apt-get install g++-aarch64-linux-gnu qemu-user
python scripts/check_aarch64.py
"""

import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import torch

from kanops import backends

ROOT = Path(__file__).resolve().parents[1]
COMPILER = [
    "aarch64-linux-gnu-g++",
    "-std=c++17",
    "-O3",
    "-ffp-contract=fast",
    "-fopenmp",
    "-Wno-psabi",
]
SHAPES = [(1, 7, 9), (37, 5, 3), (300, 14, 53)]  # one for each engine


def build(folder: Path) -> Path:
    objects = []
    for real in ("float", "double"):
        macros = [
            f"-DKANOPS_TARGET=baseline_{real}",
            f"-DKANOPS_REAL={real}",
            "-DKANOPS_VECTOR_BYTES=16",
        ]
        objects.append(folder / f"{real}.o")
        subprocess.run(
            [*COMPILER, *macros, "-c", ROOT / "csrc/cpu/kernels.cpp", "-o", objects[-1]], check=True
        )
    sources = [ROOT / f"csrc/cpu/{name}.cpp" for name in ("runtime", "tiling", "targets")]
    program = folder / "replay"
    subprocess.run(
        [*COMPILER, ROOT / "tests/native/replay_cpu.cpp", *sources, *objects, "-o", program],
        check=True,
    )
    return program


def main() -> None:
    sys.path.insert(0, str(ROOT / "tests"))
    from harness import MODULES, assert_matches_reference, assert_routes_like_reference, make
    from replay import Replay

    torch.manual_seed(0)
    backend = backends.load("cpu")
    with tempfile.TemporaryDirectory() as folder:
        replay = Replay("qemu-aarch64", "-L", "/usr/aarch64-linux-gnu", build(Path(folder)))
        with replay.watching(), mock.patch.object(backend, "extension", replay):
            assert_routes_like_reference(backend)
            for name in MODULES:
                for dtype in (torch.float32, torch.float64):
                    for rows, inputs, outputs in SHAPES:
                        x = 1.3 * torch.randn(rows, inputs, dtype=dtype)
                        assert_matches_reference(make(name, inputs, outputs, dtype=dtype), x)
                print(f"{name}: matches the reference on aarch64")


if __name__ == "__main__":
    main()
