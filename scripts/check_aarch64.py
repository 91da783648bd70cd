"""Cross-compiles the CPU kernels for aarch64, and holds them to the reference under qemu-user.

apt-get install g++-aarch64-linux-gnu qemu-user
python scripts/check_aarch64.py
"""

import itertools
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import torch

import kanops
from kanops import backends
from kanops.backends.cpu import ENGINES

ROOT = Path(__file__).resolve().parents[1]
COMPILER = [
    "aarch64-linux-gnu-g++",
    "-std=c++17",
    "-O3",
    "-ffp-contract=fast",
    "-fopenmp",
    "-Wno-psabi",
    "-DKANOPS_VECTOR_BYTES=16",
]
SHAPES = {  # by engine
    "direct": (1, 7, 9),
    "stream": (6, 19, 9),
    "narrow": (37, 5, 3),
    "dense": (70, 6, 21),
    "window": (45, 19, 3),
    "sparse": (300, 14, 53),
}


def build(folder: Path) -> Path:
    commands = [[ROOT / "tests/native/replay_cpu.cpp"]]
    for source in sorted((ROOT / "csrc/cpu").glob("*.cpp")):
        if "KANOPS_TARGET" in source.read_text():
            commands += [
                [source, f"-DKANOPS_TARGET=baseline_{real}", f"-DKANOPS_REAL={real}"]
                for real in ("float", "double")
            ]
        elif source.stem != "module":
            commands.append([source])
    objects = [folder / f"{n}.o" for n in range(len(commands))]

    def compile_one(command: list[Path | str], output: Path) -> None:
        subprocess.run([*COMPILER, "-c", *command, "-o", output], check=True)

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(compile_one, commands, objects))
    subprocess.run([*COMPILER, *objects, "-o", folder / "replay"], check=True)
    return folder / "replay"


def check_tables(replay: Any) -> None:
    """A frozen layer must give there what it gives here. The two round its weights differently."""
    for dtype in (torch.float32, torch.float64):
        x = torch.rand(300, 70, dtype=dtype)
        frozen = kanops.freeze(kanops.KANLinear(70, 90, dtype=dtype), x)
        for rows in (x[:1], x[:40]):
            expected = frozen(rows)
            with replay.watching(), mock.patch.object(backends.load("cpu"), "extension", replay):
                assert (frozen(rows) - expected).norm() < 1e-5 * expected.norm()
    print("tables: match on aarch64")


def main() -> None:
    sys.path.insert(0, str(ROOT / "tests"))
    import harness
    from replay import Replay

    torch.manual_seed(0)
    backend = backends.load("cpu")
    with tempfile.TemporaryDirectory() as folder:
        replay = Replay("qemu-aarch64", "-L", "/usr/aarch64-linux-gnu", build(Path(folder)))
        check_tables(replay)
        with replay.watching(), mock.patch.object(backend, "extension", replay):
            harness.assert_routes_like_reference(backend)
            for name, dtype in itertools.product(harness.MODULES, (torch.float32, torch.float64)):
                for engine, (rows, inputs, outputs) in SHAPES.items():
                    backend.preferred_engine = ENGINES.index(engine)
                    module = harness.make(name, inputs, outputs, dtype=dtype)
                    x = 1.3 * torch.randn(rows, inputs, dtype=dtype)
                    harness.assert_matches_reference(module, x)
                harness.assert_derivatives_match_reference(module, x[:9], 2)
                print(f"{name}, {dtype}: matches the reference on aarch64")


if __name__ == "__main__":
    main()
