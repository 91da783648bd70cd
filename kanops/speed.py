"""`kanops doctor --speed`: a training step of each strategy, beside nn.Linear and torch.compile."""

import math
import platform
import statistics
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

import torch
from torch import Tensor, nn

from kanops import backends
from kanops.backends import costs, live_splines, selfcheck, winners
from kanops.backends.interface import UnavailableError
from kanops.nn.base import EdgeLayer
from kanops.nn.polynomial import ChebyKANLinear
from kanops.nn.spline import KANLinear

Step = Callable[[], object]
_COMPILING_SECONDS = 40  # after so long, the remaining cases go without torch.compile


class Case(NamedTuple):
    rows: int
    inputs: int
    outputs: int
    grid: int | None  # None is a Chebyshev layer
    precision: str = "float32"

    def layer(self) -> EdgeLayer:
        return KANLinear(*self[1:3], self.grid) if self.grid else ChebyKANLinear(*self[1:3])


CASES = [
    Case(448, 96, 720, 5),
    Case(4096, 256, 256, 5),
    Case(16384, 8, 8, 5),
    Case(448, 96, 720, 32),
    Case(448, 96, 720, None),
]
_GPU_CASES = [Case(4096, 256, 256, 32), Case(32, 768, 768, 5), Case(16384, 8, 8, None)]


def device_name(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    return f"{device.type} ({platform.processor() or platform.machine()})"


def _step(
    run: Callable[[Tensor], Tensor], module: nn.Module, x: Tensor, case: Case, name: str
) -> Step:
    def step() -> None:
        with ExitStack() as stack:
            if name in backends.NAMES:
                stack.enter_context(backends.backend(name))
            if case.precision == "bfloat16":
                stack.enter_context(torch.autocast(x.device.type, torch.bfloat16))
            y = run(x)
        torch.autograd.grad(y, [x, *module.parameters()], y.detach())

    return step


def _seconds(step: Step, device: torch.device, calls: int) -> float:
    wait = torch.get_device_module(device).synchronize
    wait()
    began = time.perf_counter()
    for _ in range(calls):
        step()
    wait()
    return (time.perf_counter() - began) / calls


def measure(steps: dict[str, Step], device: torch.device) -> dict[str, float]:
    """Medians of five turns each, after a warm-up. What cannot run is left out."""
    calls = {}
    for name, step in steps.items():
        try:
            step()
            calls[name] = math.ceil(0.02 / _seconds(step, device, 1))
        except UnavailableError:
            pass
        except Exception as error:  # compilers and drivers raise all kinds
            print(f"{name} failed: {selfcheck.described(error)}")
    turns = [{n: _seconds(steps[n], device, count) for n, count in calls.items()} for _ in range(5)]
    return {name: statistics.median(turn[name] for turn in turns) for name in calls}


def _steps(case: Case, device: torch.device, names: list[str], compiled: bool) -> dict[str, Step]:
    layer, linear = case.layer().to(device), nn.Linear(*case[1:3], device=device)
    x = torch.randn(case[:2], device=device, requires_grad=True)
    runs: dict[str, Callable[[Tensor], Tensor]] = dict.fromkeys(["chosen", *names], layer)
    if not case.grid or case.precision == "bfloat16":
        runs.pop("cuda", None)

    def expand_and_multiply(x: Tensor) -> Tensor:
        edges = layer._edges()
        weight = edges.weight if edges.scale is None else edges.weight * edges.scale.unsqueeze(-1)
        y = nn.functional.linear(
            live_splines.basis(x, edges).flatten(1), weight.flatten(1), edges.bias
        )
        return y if edges.base is None else y + nn.functional.silu(x) @ edges.base.T

    if compiled:
        torch.compiler.reset()
        runs["compiled"] = torch.compile(expand_and_multiply, dynamic=False)
    steps = {name: _step(run, layer, x, case, name) for name, run in runs.items()}
    return steps | {"nn.Linear": _step(linear, linear, x, case, "")}


def report(device: torch.device, save: bool) -> None:
    cases, names = CASES, ["cpu", "plain"] if device.type == "cpu" else ["plain"]
    if device.type == "cuda":
        names = ["gemm", "triton", "cuda", "plain"]
        lower = ["tf32", "bfloat16"] if torch.cuda.get_device_capability(device)[0] >= 8 else []
        every = CASES + _GPU_CASES
        cases = every + [c._replace(precision=p) for p in lower for c in every if c.grid]
    columns = ["chosen", *names, "compiled", "nn.Linear"]
    print(f"{device_name(device)}, torch {torch.__version__}: ms for a training step\n")
    print(f"| case | {' | '.join(columns)} |\n{'|---' * (1 + len(columns))}|")
    found, began, before = [], time.perf_counter(), torch.get_float32_matmul_precision()
    for case in cases:
        torch.set_float32_matmul_precision("high" if case.precision == "tf32" else "highest")
        try:
            compiled = time.perf_counter() - began < _COMPILING_SECONDS
            times = measure(_steps(case, device, names, compiled), device)
        finally:
            torch.set_float32_matmul_precision(before)
        basis = f"grid {case.grid}" if case.grid else "Chebyshev"
        cells = (f"{1e3 * times[name]:.3g}" if name in times else "" for name in columns)
        title = f"{case.rows} x {case.inputs} -> {case.outputs}, {basis}, {case.precision}"
        print(f"| {title} | {' | '.join(cells)} |", flush=True)
        if best := min(times.keys() & set(costs.STRATEGIES), key=times.__getitem__, default=None):
            sizes = (case.rows, 1, case.inputs, case.outputs, case.grid + 3 if case.grid else 5)
            found.append(winners.Winner(bool(case.grid), case.precision, sizes, best))
    if save and found:
        print(f"\nsaved the winners to {winners.save(device_name(device), found)}")
    elif save:
        print("\nnothing to save: this device has only one strategy")
