"""Holds a back end to the float64 reference on one small case."""

from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from kanops.backends.interface import Backend
from kanops.edges import TENSOR_FIELDS, Edges, Kind, Routing
from kanops.ops import passes
from kanops.ops.route import select_on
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
    layout, tensors = passes.flatten({0: small_edges(kind, variant, generator)})
    rounded = [t if t is None else t.to(dtype) for t in (x, gates, dy, *tensors)]
    # This looks for wrong kernels, not for the last bits: TF32 and half products have 8 to 11.
    tolerance = (
        2e-2 if dtype.itemsize == 2 or torch.backends.cuda.matmul.fp32_precision == "tf32" else 1e-4
    )

    def results(kernels: bool, routed: bool) -> list[Tensor | None]:
        to = (device, dtype) if kernels else (torch.device("cpu"), torch.float64)
        moved = [t if t is None else t.to(*to, copy=True) for t in rounded]
        x, gates, dy = (t for t in moved[:3] if t is not None)
        experts = passes.unflatten(layout, moved[3:])
        routing = Routing(gates, *(t.to(x.device) for t in indices)) if routed else None
        wanted = [True, routed, *(t is not None for t in moved[3:-1]), False]
        if not kernels:
            for t in (x, gates, *moved[3:]):
                if t is not None:
                    t.requires_grad_()
            return [
                passes.reference_forward(x, experts, routing),
                *passes.reference_backward(x, experts, routing, dy, wanted),
            ]
        if routing is None:
            y, kept = passes.layer_forward(backend, x, experts[0]), None
        else:
            y, kept = passes.mixture_forward([backend], x, experts, routing, keep=True)
        return [y, *passes.backward([backend], x, experts, routing, kept, dy, wanted)]

    names = ("the output", *(f"the gradient of {n}" for n in ("x", "gates", *TENSOR_FIELDS)))
    for routed in (False, True):
        with torch.no_grad():
            compared = zip(names, results(True, routed), results(False, routed), strict=True)
            for name, got, right in compared:
                if got is not None and right is not None:
                    error = float((got.cpu().double() - right).abs().max() / right.abs().max())
                    if not error <= tolerance:
                        return f"{name} is off by {error:.2g} of its size"
    return None
