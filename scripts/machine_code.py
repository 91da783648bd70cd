"""Reads registers and the inner loop off compiled NVIDIA code, with the tools that Triton ships."""

import os
import re
import subprocess
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import triton

_KINDS = {
    "FMA": r"FFMA|DFMA",
    "tensor": r"H(G)?MMA",
    "shared loads": r"LDS",
    "shared stores": r"STS",
    "global loads": r"LDG",
}
COLUMNS = ("all", *_KINDS)


class Code(NamedTuple):
    registers: int
    stack: int
    loop: Counter[str]  # instructions by kind, in the loop whose own body does the most arithmetic


def _dump(file: Path, *options: str) -> str:
    tools = triton.knobs.nvidia
    path = f"{Path(tools.nvdisasm.path).parent}{os.pathsep}{os.environ['PATH']}"
    command = [tools.cuobjdump.path, *options, file]
    return subprocess.check_output(command, text=True, env=os.environ | {"PATH": path})


def _inner_loop(listing: str) -> Counter[str]:
    lines = re.findall(r"/\*([0-9a-f]{4,})\*/\s+(?:@!?U?P\d+ )?(\w+)([^;]*);", listing)
    code = [(int(address, 16), name, rest) for address, name, rest in lines]
    jumps = [(re.findall(r"0x[0-9a-f]+", rest), at) for at, name, rest in code if name == "BRA"]
    loops = [(int(to[-1], 16), at) for to, at in jumps if to and int(to[-1], 16) < at]
    mixes = []
    for first, last in loops:
        inner = [(a, b) for a, b in loops if first <= a and b < last]
        own = [(at, name) for at, name, _ in code if first <= at <= last]
        names = [name for at, name in own if not any(a <= at <= b for a, b in inner)]
        counts = {k: sum(bool(re.match(p, n)) for n in names) for k, p in _KINDS.items()}
        mixes.append(Counter(counts | {"all": len(names)}))
    return max(mixes, key=lambda m: (m["tensor"], m["FMA"], m["all"]), default=Counter())


def read(file: Path, arch: str, pattern: str = "") -> Code:
    """Of the first kernel in the file whose mangled name matches."""
    usage = _dump(file, "--dump-resource-usage", "-arch", arch)
    name, registers, stack = re.findall(
        rf"Function (\S*{pattern}\S*):\s+REG:(\d+) STACK:(\d+)", usage
    )[0]
    return Code(
        int(registers), int(stack), _inner_loop(_dump(file, "-sass", "-arch", arch, "-fun", name))
    )


def occupancy(threads: int, registers: int, shared: int) -> float:
    """The share of an A100 processor's 64 warps that can be resident."""
    warps = -(-threads // 32)
    by_registers = 4 * (16384 // (256 * -(-registers // 8))) // warps
    return min(32, 64 // warps, by_registers, (164 << 10) // (shared + 1024)) * warps / 64
