"""`kanops doctor --speed`: a training step of each back end, beside nn.Linear and torch.compile."""

import math
import platform
import statistics
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from kanops import backends
from kanops.backends import self_check
from kanops.backends.eager import live_splines
from kanops.backends.gpu import costs, tuning_cache
from kanops.backends.interface import UnavailableError
from kanops.nn.base import EdgeLayer
from kanops.nn.polynomial import ChebyKANLinear
from kanops.nn.spline import KANLinear
from kanops.reference.layer import scaled_weight

Step = Callable[[], object]

_COMPILING_SECONDS = 40  # After so long, the remaining cases go without torch.compile.
_TURNS = 5
_TURN_SECONDS = 0.02  # A turn is long beside the clock's grain and a synchronisation.
_SPLINE_ORDER = 3
_CHEBYSHEV_DEGREE = 4


class Case(NamedTuple):
    rows: int
    inputs: int
    outputs: int
    grid: int | None  # None is a Chebyshev layer
    precision: str = "float32"

    def build_layer(self) -> EdgeLayer:
        if self.grid is None:
            return ChebyKANLinear(self.inputs, self.outputs, _CHEBYSHEV_DEGREE)
        return KANLinear(self.inputs, self.outputs, self.grid, _SPLINE_ORDER)

    def sizes(self) -> tuple[int, ...]:
        bases = _CHEBYSHEV_DEGREE + 1 if self.grid is None else self.grid + _SPLINE_ORDER
        return (self.rows, 1, self.inputs, self.outputs, bases)

    def __str__(self) -> str:
        basis = "Chebyshev" if self.grid is None else f"grid {self.grid}"
        return f"{self.rows} x {self.inputs} -> {self.outputs}, {basis}, {self.precision}"


CASES = [
    Case(448, 96, 720, grid=5),
    Case(4096, 256, 256, grid=5),
    Case(16384, 8, 8, grid=5),
    Case(448, 96, 720, grid=32),
    Case(448, 96, 720, grid=None),
]
_GPU_CASES = [
    Case(4096, 256, 256, grid=32),
    Case(32, 768, 768, grid=5),
    Case(16384, 8, 8, grid=None),
]


def device_name(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    return f"{device.type} ({platform.processor() or platform.machine()})"


def _cases_and_backends(device: torch.device) -> tuple[list[Case], list[str]]:
    if device.type == "cpu":
        return CASES, ["cpu", "plain"]
    if device.type != "cuda":
        return CASES, ["plain"]
    cases = CASES + _GPU_CASES
    splines = [case for case in cases if case.grid is not None]
    if torch.cuda.get_device_capability(device) >= (8, 0):  # Ampere brought these precisions.
        cases += [case._replace(precision=p) for p in ("tf32", "bfloat16") for case in splines]
    return cases, [*costs.GPU_BACKENDS, "plain"]


def _expand_and_multiply(layer: EdgeLayer, x: Tensor) -> Tensor:
    """This is the rival that torch.compile gets."""
    edges = layer._edges()
    features = live_splines.expand(x, edges).flatten(1)
    y = functional.linear(features, scaled_weight(edges).flatten(1), edges.bias)
    return y if edges.base is None else y + functional.silu(x) @ edges.base.T


def _build_steps(
    case: Case, device: torch.device, names: list[str], compiles: bool
) -> dict[str, Step]:
    layer = case.build_layer().to(device)
    linear = nn.Linear(case.inputs, case.outputs, device=device)
    x = torch.randn(case.rows, case.inputs, device=device, requires_grad=True)

    def step(run: Callable[[Tensor], Tensor], module: nn.Module, name: str | None = None) -> None:
        with ExitStack() as stack:
            if name is not None:
                stack.enter_context(backends.backend(name))
            if case.precision == "bfloat16":
                stack.enter_context(torch.autocast(device.type, torch.bfloat16))
            y = run(x)
        torch.autograd.grad(y, [x, *module.parameters()], y.detach())

    steps: dict[str, Step] = {"chosen": partial(step, layer, layer)}
    steps |= {name: partial(step, layer, layer, name) for name in names}
    if case.grid is None or case.precision == "bfloat16":
        steps.pop("cuda", None)
    if compiles:
        torch.compiler.reset()
        compiled = torch.compile(lambda x: _expand_and_multiply(layer, x), dynamic=False)
        steps["compiled"] = partial(step, compiled, layer)
    steps["nn.Linear"] = partial(step, linear, linear)
    return steps


def _time_step(step: Step, device: torch.device, calls: int) -> float:
    synchronize = torch.get_device_module(device).synchronize
    synchronize()
    began = time.perf_counter()
    for _ in range(calls):
        step()
    synchronize()
    return (time.perf_counter() - began) / calls


def measure(steps: dict[str, Step], device: torch.device) -> dict[str, float]:
    """Returns median seconds over several turns, after a warm-up. What cannot run is left out."""
    calls = {}
    for name, step in steps.items():
        try:
            step()
            calls[name] = math.ceil(_TURN_SECONDS / _time_step(step, device, calls=1))
        except UnavailableError:
            pass
        except Exception as error:  # Compilers and drivers raise all kinds.
            print(f"{name} failed: {self_check.describe_error(error)}")
    samples: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(_TURNS):
        for name, count in calls.items():
            samples[name].append(_time_step(steps[name], device, count))
    return {name: statistics.median(seconds) for name, seconds in samples.items()}


def report(device: torch.device, save: bool) -> None:
    cases, names = _cases_and_backends(device)
    columns = ["chosen", *names, "compiled", "nn.Linear"]
    print(f"{device_name(device)}, torch {torch.__version__}: ms for a training step\n")
    print(f"| case | {' | '.join(columns)} |")
    print("|---" * (1 + len(columns)) + "|")
    measurements = []
    began = time.perf_counter()
    precision_before = torch.get_float32_matmul_precision()
    for case in cases:
        torch.set_float32_matmul_precision("high" if case.precision == "tf32" else "highest")
        try:
            compiles = time.perf_counter() - began < _COMPILING_SECONDS
            seconds = measure(_build_steps(case, device, names, compiles), device)
        finally:
            torch.set_float32_matmul_precision(precision_before)
        cells = [f"{1e3 * seconds[name]:.3g}" if name in seconds else "" for name in columns]
        print(f"| {case} | {' | '.join(cells)} |", flush=True)
        if rivals := [name for name in costs.GPU_BACKENDS if name in seconds]:
            fastest = min(rivals, key=seconds.__getitem__)
            is_spline = case.grid is not None
            measurements.append(
                tuning_cache.Measurement(is_spline, case.precision, case.sizes(), fastest)
            )
    if save and measurements:
        print(f"\nsaved the fastest to {tuning_cache.save(device_name(device), measurements)}")
    elif save:
        print("\nnothing to save: this device has only one back end")
