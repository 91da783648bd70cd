"""Holds a back end to the float64 reference on one small case."""

from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from kanops.backends.interface import Backend
from kanops.backends.passes import (
    layer_backward,
    layer_forward,
    mixture_backward,
    mixture_forward,
    select_on,
)
from kanops.edges import ByOperand, ByParameter, Edges, Kind, Routing
from kanops.reference import passes as reference_passes
from kanops.reference import route as reference
from kanops.reference.polynomial import chebyshev_recurrence

# More than one tile each way, and no multiple of any.
_ROWS, _INPUTS, _OUTPUTS, _BASES = 131, 18, 67, 6


def find_fault(
    backend: Backend, device: torch.device, dtype: torch.dtype, basis: tuple[int, int] | None
) -> str | None:
    """What is wrong with the kernels for a (kind, variant), or for routing; None if nothing is.

    It draws from its own generator, and runs in its own thread so that the caller's autocast,
    grad mode, hooks and tracers do not apply.
    """
    generator = torch.Generator().manual_seed(0)
    with ThreadPoolExecutor(1) as thread:
        if basis is None:
            check = thread.submit(_check_routing, backend, device, dtype, generator)
        else:
            check = thread.submit(_check_layer, backend, device, dtype, generator, *basis)
        try:
            return check.result()
        except Exception as error:  # compilers and drivers raise all kinds
            return f"{type(error).__name__}: {str(error).strip()[-300:]}"


def _check_routing(
    backend: Backend, device: torch.device, dtype: torch.dtype, generator: torch.Generator
) -> str | None:
    logits = torch.randn(_ROWS * 3, 5, generator=generator).round(decimals=1).to(dtype)
    results = zip(select_on(backend, logits.to(device), 2), reference.route(logits, 2), strict=True)
    return None if all(torch.equal(got.cpu(), right) for got, right in results) else "wrong routes"


def small_edges(kind: int, variant: int, generator: torch.Generator) -> Edges:
    def random(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator) + 0.5

    shape, bias = (_OUTPUTS, _INPUTS), random(_OUTPUTS)
    if kind == Kind.WAVELET:
        return Edges(
            kind, variant, random(*shape) - 1, random(*shape), random(*shape) - 1, None, bias
        )
    table = {
        Kind.SPLINE: random(_INPUTS, _BASES + variant + 1).cumsum(1) / 2 - 2.5,
        Kind.POLYNOMIAL: torch.tensor(chebyshev_recurrence(_BASES - 1)) / 2,
        Kind.FOURIER: random(_BASES // 2),
        Kind.RBF: random(_BASES, 2),
    }[kind]
    weight = 4 * (random(*shape, _BASES) - 1)
    return Edges(kind, variant, weight, random(*shape), None, random(*shape) - 1, bias, table)


def _check_layer(
    backend: Backend,
    device: torch.device,
    dtype: torch.dtype,
    generator: torch.Generator,
    kind: int,
    variant: int,
) -> str | None:
    x, dy, gates = (torch.randn(_ROWS, n, generator=generator) for n in (_INPUTS, _OUTPUTS, 2))
    indices = reference.route(torch.randn(_ROWS, 3, generator=generator), 2)
    edges = small_edges(kind, variant, generator)
    wanted = ByParameter(*(getattr(edges, name) is not None for name in ByParameter._fields))
    # This looks for wrong kernels, not for the last bits: TF32 and half products have 8 to 11.
    tolerance = (
        2e-2 if dtype.itemsize == 2 or torch.backends.cuda.matmul.fp32_precision == "tf32" else 1e-4
    )

    def results(kernels: bool, routed: bool) -> dict[str, Tensor | None]:
        def moved(t: Tensor) -> Tensor:
            rounded = t.to(dtype, copy=True)
            return rounded.to(device) if kernels else rounded.double()

        rows, gradient, experts = moved(x), moved(dy), {0: edges.converted(moved)}
        routing = Routing(moved(gates), *(t.to(rows.device) for t in indices)) if routed else None
        asked = ByOperand(True, routed, [wanted])
        if not kernels:
            y = reference_passes.forward(rows, experts, routing)
            grads = reference_passes.backward(rows, experts, routing, gradient, asked)
        elif routing is None:
            y = layer_forward(backend, rows, experts[0])
            dx, own = layer_backward(backend, rows, experts[0], gradient, True, wanted)
            grads = ByOperand(dx, None, [own])
        else:
            y, kept = mixture_forward([backend], rows, experts, routing, keep=True)
            grads = mixture_backward([backend], rows, experts, routing, kept, gradient, asked)
        named = {"x": grads.x, "gates": grads.gates} | grads.experts[0]._asdict()
        return {"the output": y} | {f"the gradient of {n}": g for n, g in named.items()}

    for routed in (False, True):
        with torch.no_grad():
            expected = results(False, routed)
            for name, got in results(True, routed).items():
                if got is not None and (right := expected[name]) is not None:
                    error = float((got.cpu().double() - right).abs().max() / right.abs().max())
                    if not error <= tolerance:
                        return f"{name} is off by {error:.2g} of its size"
    return None
