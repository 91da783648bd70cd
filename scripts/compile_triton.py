"""Compiles the Triton kernels ahead of time, without a GPU, and checks what the compiler made.

    python scripts/compile_triton.py [--sample]

The interpreter accepts code that the compiler rejects. Each default configuration must fit shared
memory, must not spill, and must use tensor cores exactly where its precision allows.
"""

import argparse
import itertools
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

os.environ.pop("TRITON_INTERPRET", None)

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

import kanops
from kanops import backends
from kanops.edges import WAVELETS
from kanops.triton_kernels import tiling

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
SHARED_BYTES = 48 << 10  # what every one of them gives a block without asking
PRECISIONS = {
    "ieee": torch.float32,
    "tf32": torch.float32,
    "bf16": torch.bfloat16,
    "fp16": torch.float16,
}
WIDTH = {"in_features": 96, "out_features": 720}
LAYERS: dict[str, Any] = {
    **{f"spline{k}": lambda k=k: kanops.KANLinear(**WIDTH, spline_order=k) for k in range(1, 6)},
    "taylor": lambda: kanops.TaylorKANLinear(**WIDTH),
    "jacobi": lambda: kanops.JacobiKANLinear(**WIDTH),
    "fourier": lambda: kanops.FourierKANLinear(**WIDTH),
    "rbf": lambda: kanops.RBFKANLinear(**WIDTH),
    **{name: lambda name=name: kanops.WaveletKANLinear(**WIDTH, wavelet=name) for name in WAVELETS},
    "narrow": lambda: kanops.KANLinear(9, 9, groups=17),
    "single": lambda: kanops.TaylorKANLinear(1, 1),
    "mixture": lambda: kanops.MixtureOfKAN(**WIDTH, experts=["spline", "wavelet", "linear"]),
}
SAMPLE = [("mixture", "bf16", "sm_80"), ("spline3", "tf32", "sm_90"), ("fourier", "fp16", "gfx942")]


class Usage(NamedTuple):
    registers: int
    spilled: int
    shared: int
    tensor_cores: bool


def launches(layer: str, precision: str) -> list[Any]:
    """What a training step would launch."""
    dtype = PRECISIONS[precision]
    module = LAYERS[layer]().to(dtype)
    x = torch.zeros(448, *getattr(module, "input_shape", [module.in_features]), dtype=dtype)
    torch.backends.cuda.matmul.fp32_precision = "tf32" if precision == "tf32" else "ieee"
    with (
        kanops.backend("triton"),
        mock.patch.object(backends, "choose", lambda x, edges: backends.load("triton")),
        mock.patch.object(tiling, "launch") as launch,
    ):
        module.to("meta")(x.to("meta").requires_grad_()).sum().backward()
    return [call.args for call in launch.call_args_list]


def compile_for(
    target: GPUTarget, kernel: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]
) -> Any:
    """Specialises the arguments as a real launch does."""
    backend = make_backend(target)
    bind = create_function_from_signature(kernel.signature, kernel.params, backend)
    bound, specialization, options = bind(*arguments, **keywords)
    options, signature, constants, attributes = kernel._pack_args(
        backend, keywords, bound, specialization, options
    )
    return triton.compile(
        ASTSource(kernel, signature, constants, attributes), target, vars(options)
    )


def usage(compiled: Any) -> Usage:
    def number(pattern: str, text: str) -> int:
        return int(re.findall(pattern, text)[0])

    shared = compiled.metadata.shared
    if "amdgcn" in compiled.asm:
        code = compiled.asm["amdgcn"]
        spilled = number(r"\.private_segment_fixed_size:\s+(\d+)", code)
        return Usage(number(r"\.vgpr_count:\s+(\d+)", code), spilled, shared, "v_mfma" in code)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    tensor_cores = bool(re.search(r"mma\.sync|wgmma\.", compiled.asm["ptx"]))
    return Usage(number(r"REG:(\d+)", report), number(r"STACK:(\d+)", report), shared, tensor_cores)


def faults(name: str, used: Usage, precision: str, target: str) -> Iterator[str]:
    if used.shared > SHARED_BYTES:
        yield f"needs {used.shared} bytes of shared memory"
    if used.spilled:
        yield f"spills {used.spilled} bytes"
    # AMD's matrix cores also do exact float32.
    meant = name.startswith("dense") and (precision != "ieee" or target == "gfx942")
    if used.tensor_cores != meant:
        yield "should use tensor cores" if meant else "should not use tensor cores"


def cases(sample: bool) -> list[tuple[str, str, str]]:
    every = itertools.product(LAYERS, PRECISIONS, TARGETS)
    # TF32 changes nothing for wavelets, and is not used on AMD.
    useful = [c for c in every if c[1] != "tf32" or (c[0] not in WAVELETS and c[2] != "gfx942")]
    return SAMPLE if sample else useful


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sample", action="store_true", help="one case for each target")
    worst: dict[tuple[str, str], Usage] = {}
    seen, failures = set(), 0
    for layer, precision, target in cases(parser.parse_args().sample):
        for kernel, _, arguments, constants, tiles, *_ in launches(layer, precision):
            keywords = constants | tiles[0] | tiling.compiler_options(amd=target == "gfx942")
            compiled = compile_for(TARGETS[target], kernel, arguments, keywords)
            if compiled.hash in seen:
                continue
            seen.add(compiled.hash)
            name, used = kernel.__name__, usage(compiled)
            worst[name, target] = Usage(*map(max, used, worst.get((name, target), used)))  # type: ignore[arg-type]
            for fault in faults(name, used, precision, target):
                print(f"{name} for {layer} in {precision} on {target} {fault}", file=sys.stderr)
                failures += 1
    print(
        "| Kernel | Target | Most registers | Most shared bytes | Spilled bytes "
        "|\n|---|---|---|---|---|"
    )
    for (name, target), used in sorted(worst.items()):
        print(f"| `{name}` | {target} | {used.registers} | {used.shared} | {used.spilled} |")
    print(f"\n{len(seen)} kernels compiled, {failures} faults")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
