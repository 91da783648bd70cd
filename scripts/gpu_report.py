"""Compiles the GPU kernels without a GPU, and reports what the compilers made.

    python scripts/gpu_report.py            benchmarks/results/gpu_kernels.md, for sm_80
    python scripts/gpu_report.py --check    every basis on sm_80, sm_90 and gfx942
    python scripts/gpu_report.py --sample   one such check for each of those

Triton's interpreter accepts code that its compiler rejects. A checked kernel must fit shared
memory, must not spill, and must use tensor cores exactly where its precision allows.
"""

import argparse
import itertools
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

os.environ.pop("TRITON_INTERPRET", None)

import machine_code
import torch
import triton
from torch.utils._python_dispatch import TorchDispatchMode
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

import kanops
from kanops import backends
from kanops.backends import passes
from kanops.backends.gpu.cuda import CudaBackend
from kanops.backends.interface import UnavailableError
from kanops.bases import POLYNOMIAL, PROFILES, RIDGE, WAVELETS
from kanops.edges import ByParameter, Edges
from kanops.nn.base import EdgeLayer
from kanops.triton_kernels import tiling


class Bumps(EdgeLayer):
    """No public layer has the ridge basis."""

    def __init__(self, profile: str, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, True, None, None, None)
        self.profile = PROFILES.index(profile)
        self.weight = self._new_parameter(8, device=None, dtype=None)
        self.table = torch.nn.Buffer(torch.ones(inputs, 8, 3))

    def _all_edges(self) -> Edges:
        return Edges(RIDGE, self.profile, self.weight, bias=self.bias, table=self.table)


TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
SHARED_BYTES = 48 << 10  # what every one of them gives a block without asking
PRECISIONS = {"ieee": None, "tf32": None, "bf16": torch.bfloat16, "fp16": torch.float16}
LAYERS: dict[str, Callable[..., Any]] = {
    **{f"spline{k}": partial(kanops.KANLinear, spline_order=k) for k in (1, 3, 5)},
    "taylor": kanops.TaylorKANLinear,
    "jacobi": kanops.JacobiKANLinear,
    "fourier": kanops.FourierKANLinear,
    "rbf": kanops.RBFKANLinear,
    **{name: partial(kanops.WaveletKANLinear, wavelet=name) for name in WAVELETS},
    **{name: partial(Bumps, name) for name in PROFILES},
    "rational": kanops.RationalKANLinear,
    "single": lambda *_: kanops.TaylorKANLinear(1, 1),
    "experts": partial(kanops.MixtureOfKAN, experts=["spline", "spline", "cheby"]),
    "mixture": partial(kanops.MixtureOfKAN, experts=["spline", "wavelet", "linear"]),
}
SAMPLE = [
    ("triton", "mixture", "bf16", "sm_80", 1),
    ("gemm", "spline3", "tf32", "sm_90", 2),
    ("gemm", "experts", "bf16", "sm_80", 1),
    ("triton", "fourier", "fp16", "gfx942", 1),
    ("triton", "rational", "bf16", "sm_80", 1),
]
SHAPES = [(448, 96, 720), (4096, 256, 256)]


class Compiled(NamedTuple):
    code: machine_code.Code
    shared: int
    tensor_cores: bool


def launches(
    backend_name: str, module: Any, rows: int, precision: str, order: int = 1
) -> list[Any]:
    """What a step would launch, if it took derivatives of this order."""
    dtype = PRECISIONS[precision] or torch.float32
    x = torch.empty(rows, module.in_features, dtype=dtype, device="meta", requires_grad=True)
    torch.backends.cuda.matmul.fp32_precision = "tf32" if precision == "tf32" else "ieee"
    with (
        kanops.backend(backend_name),
        mock.patch.object(backends, "choose", lambda x, edges: backends.load(backend_name)),
        mock.patch.object(backends, "choose_rational", lambda x: backends.load("triton")),
        mock.patch.object(tiling, "launch") as launch,
    ):
        y = module.to("meta", dtype)(x)
        for _ in range(order - 1):
            (y,) = torch.autograd.grad(y.sum(), x, create_graph=True)
        y.sum().backward()
    return [call.args for call in launch.call_args_list]


def compile_for(target: str, kernel: Any, arguments: tuple[Any, ...], options: Any) -> Compiled:
    """Specialises the arguments as a real launch does."""
    backend = make_backend(TARGETS[target])
    keywords = options | tiling.compiler_options(amd=target == "gfx942")
    bind = create_function_from_signature(kernel.signature, kernel.params, backend)
    options, *source = kernel._pack_args(backend, keywords, *bind(*arguments, **keywords))
    made = triton.compile(ASTSource(kernel, *source), TARGETS[target], vars(options))
    if text := made.asm.get("amdgcn"):
        numbers = (
            re.findall(rf"\.{n}:\s+(\d+)", text)[0]
            for n in ("vgpr_count", "private_segment_fixed_size")
        )
        return Compiled(
            machine_code.Code(*map(int, numbers), {}), made.metadata.shared, "v_mfma" in text
        )
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(made.asm["cubin"])
        code = machine_code.read(Path(file.name), target + "a" * (target == "sm_90"))
    return Compiled(code, made.metadata.shared, bool(re.search(r"mma\.", made.asm["ptx"])))


def faults(name: str, made: Compiled, exact: bool, target: str) -> Iterator[str]:
    if made.shared > SHARED_BYTES:
        yield f"needs {made.shared} bytes of shared memory"
    if made.code.stack:
        yield f"spills {made.code.stack} bytes"
    multiplies = name.startswith(("fused", "expert"))
    meant = multiplies and (not exact or target == "gfx942")  # AMD's do float32 too.
    if made.tensor_cores != meant:
        yield "should use tensor cores" if meant else "should not use tensor cores"


def every_case() -> Iterator[tuple[str, str, str, str, int]]:
    settings = [
        ("ieee", "sm_80", 2),
        ("tf32", "sm_90", 1),
        ("bf16", "sm_80", 1),
        ("fp16", "gfx942", 1),
    ]
    for backend_name, layer, setting in itertools.product(("triton", "gemm"), LAYERS, settings):
        if backend_name == "triton" or layer not in (*WAVELETS, "mixture"):
            yield backend_name, layer, *setting


def check(cases: Any) -> int:
    count = failures = 0
    for backend_name, layer, precision, target, order in cases:
        found = launches(backend_name, LAYERS[layer](96, 720), 448, precision, order)
        for kernel, _, arguments, options in found:
            # Under float16, powers of x are multiplied in float32.
            has_powers = (options.get("KIND"), options.get("VARIANT")) == (POLYNOMIAL.kind, 0)
            exact = precision == "ieee" or (precision == "fp16" and has_powers)
            made, count = compile_for(target, kernel, arguments, options), count + 1
            for fault in faults(kernel.__name__, made, exact, target):
                print(
                    f"{kernel.__name__}, {layer}, {precision}, {target}: {fault}", file=sys.stderr
                )
                failures += 1
        print(f"{backend_name}, {layer}, {precision}, {target}", flush=True)
    print(f"{count} kernels compiled, {failures} faults")
    return failures


def step_on(backend: Any, shape: tuple[int, ...], grid: int = 5) -> None:
    edges = kanops.KANLinear(*shape[1:], grid, device="meta").requires_grad_(False)._edges()
    x, wanted = torch.empty(shape[:2], device="meta"), ByParameter(True, True, False, True, False)
    with Operations.counted():
        passes.layer_backward(
            backend, x, edges, passes.layer_forward(backend, x, edges), True, wanted
        )


class Operations(TorchDispatchMode):
    """Counts torch's own launches."""

    count = 0

    @classmethod
    def counted(cls) -> "Operations":
        cls.count = 0
        return cls()

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        Operations.count += not (function.is_view or "empty" in str(function))
        return function(*args, **(kwargs or {}))


def row(name: str, code: machine_code.Code, threads: int, shared: int, blocks: list[int]) -> None:
    occupancy = machine_code.occupancy(threads, code.registers, shared)
    cells = [name, *(code.loop[kind] for kind in machine_code.COLUMNS), code.registers]
    print(
        "|", " | ".join(map(str, [*cells, f"{occupancy:.0%}", " / ".join(map(str, blocks))])), "|"
    )


def triton_rows(backend_name: str, layer: str, precision: str) -> None:
    by_shape = [launches(backend_name, LAYERS[layer](*s[1:]), s[0], precision) for s in SHAPES]
    for same in zip(*by_shape, strict=True):
        kernel, _, arguments, options = same[0]
        if not kernel.__name__.startswith(("pack", "split")):
            made, blocks = compile_for("sm_80", kernel, arguments, options), [s[1] for s in same]
            with_dx = ", with dx" * (backend_name == "gemm" and arguments[4] is not None)
            name = f"`{kernel.__name__}`{with_dx}, {precision}"
            row(name, made.code, 32 * options["num_warps"], made.shared, blocks)


def cuda_rows(extension: Any) -> int:
    """Returns the launches of a step."""
    plans = []
    for shape in SHAPES:
        backend = CudaBackend(mock.Mock())
        with (
            mock.patch.object(backend, "device_and_stream", return_value=()),
            mock.patch.object(torch.Tensor, "data_ptr", return_value=16),
        ):
            step_on(backend, shape, 32)
        words = [call.args for call in backend.extension.layer.call_args_list]
        plans.append([launch for arguments in words for launch in extension.plan(*arguments)])
    for name, place in (("forward", 1), ("weight_gradient", -4), ("input_gradient", -1)):
        code = machine_code.read(Path(extension.__file__), "sm_80", f"spline_{name}ILi3Ef")
        _, threads, shared = plans[0][place]
        row(f"`spline_{name}`, grid 32", code, threads, shared, [plan[place][0] for plan in plans])
    return len(plans[0])


def report() -> None:
    heads = ["Kernel", *machine_code.COLUMNS, "Registers", "Occupancy", "Blocks"]
    print(f"| {' | '.join(heads)} |\n{'|---' * len(heads)}|")
    triton_rows("gemm", "spline3", "bf16")
    for layer, precision in (("spline3", "ieee"), ("spline3", "bf16"), ("mexican_hat", "ieee")):
        triton_rows("triton", layer, precision)
    counts = {}
    for backend_name in ("gemm", "triton"):
        with mock.patch.object(tiling, "launch") as launch:
            step_on(backends.load(backend_name), SHAPES[0])
        counts[backend_name] = launch.call_count + Operations.count
    try:
        counts["cuda"] = cuda_rows(backends.load("cuda").extension)
    except UnavailableError as error:
        print(f"\nno CUDA kernels: {error}")
    print("\nLaunches a step:", ", ".join(f"{name} {count}" for name, count in counts.items()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true")
    parser.add_argument("--sample", action="store_true")
    given = parser.parse_args()
    if given.check or given.sample:
        sys.exit(bool(check(SAMPLE if given.sample else every_case())))
    report()
