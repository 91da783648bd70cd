"""The forward and backward pass of a layer, or of a mixture of layers, without autograd.

A mixture is a mapping from expert number to edges, plus a routing. A lone layer is {0: edges}
with no routing. Gradients come flat: x, the gates, then six for each expert.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from kanops.backends.interface import Backend
from kanops.edges import Edges, Kind, Routing, RowList
from kanops.ops.checks import checked, checked_routing, edge_shape
from kanops.reference import layer as reference_layer
from kanops.reference import route as reference_route

Experts = Mapping[int, Edges]
Layout = list[int]  # for each expert: its number, kind and variant


def flatten(experts: Experts) -> tuple[Layout, list[Tensor | None]]:
    layout = [n for index, e in experts.items() for n in (index, e.kind, e.variant)]
    return layout, [t for e in experts.values() for t in e[2:]]


def unflatten(layout: Layout, tensors: Sequence[Tensor | None]) -> Experts:
    return {
        layout[n]: Edges(*layout[n + 1 : n + 3], *tensors[2 * n : 2 * n + 6])  # type: ignore[arg-type]
        for n in range(0, len(layout), 3)
    }


def output_width(experts: Experts) -> int:
    widths = [edge_shape(edges)[-2] for edges in experts.values()]
    if any(width != widths[0] for width in widths):
        raise ValueError(f"the experts must agree on out_features, got {widths}")
    return widths[0]


def sum_dtype(x: Tensor) -> torch.dtype:
    return torch.promote_types(x.dtype, torch.float32)


def layer_forward(backend: Backend, x: Tensor, edges: Edges) -> Tensor:
    sizes, edges = checked(x, edges)
    y = x.new_empty((*x.shape[:-1], sizes.outputs))
    if sizes.rows:
        backend.forward(sizes, edges, x.contiguous(), y, None)
    return y


def mixture_forward(
    backends: Sequence[Backend], x: Tensor, experts: Experts, routing: Routing, keep: bool
) -> tuple[Tensor, Tensor | None]:
    """The output and, if `keep`, each pair's ungated result."""
    routing = checked_routing(x, routing, list(experts))
    x, width = x.contiguous(), output_width(experts)
    y = x.new_zeros((len(x), width), dtype=sum_dtype(x))
    kept = None
    if keep:
        complete = len(experts) == len(routing.bounds) - 1
        kept = (x.new_empty if complete else x.new_zeros)((*routing.gates.shape, width))
    for backend, (index, edges) in zip(backends, experts.items(), strict=True):
        sizes, edges = checked(x, edges)
        if sizes.groups > 1:
            raise ValueError("the experts of a mixture cannot have groups")
        if sizes.rows:
            backend.forward(sizes, edges, x, y, RowList(routing, index, kept))
    return y.to(x.dtype), kept


def backward(
    backends: Sequence[Backend],
    x: Tensor,
    experts: Experts,
    routing: Routing | None,
    kept: Tensor | None,
    dy: Tensor,
    wanted: Sequence[bool],
) -> list[Tensor | None]:
    if (dy.shape, dy.dtype, dy.device) != (
        (*x.shape[:-1], output_width(experts)),
        x.dtype,
        x.device,
    ):
        raise ValueError("the gradient does not have the shape, dtype and device of the output")
    x, dy = x.contiguous(), dy.contiguous()
    dx = dgates = None
    if routing is not None:
        routing = checked_routing(x, routing, list(experts))
        if wanted[1] and kept is not None:
            dgates = (kept * dy.unsqueeze(1)).sum(-1, dtype=routing.gates.dtype)
    if wanted[0]:
        dx = torch.empty_like(x) if routing is None else torch.zeros_like(x, dtype=sum_dtype(x))

    results: list[Tensor | None] = []
    for n, (backend, (index, edges)) in enumerate(zip(backends, experts.items(), strict=True)):
        sizes, edges = checked(x, edges)
        asked = wanted[2 + 6 * n : 7 + 6 * n]
        needed = [asked[0] or (asked[1] and edges.kind != Kind.WAVELET), *asked[1:]]
        allocate = torch.empty_like if sizes.rows else torch.zeros_like
        grads = [
            allocate(t) if t is not None and need else None
            for t, need in zip(edges[2:7], needed, strict=True)
        ]
        if sizes.rows and (dx is not None or any(needed)):
            rows = None if routing is None else RowList(routing, index)
            backend.backward(sizes, edges, x, dy, rows, dx, grads)
        results += [grads[0] if asked[0] else None, *grads[1:], None]
    return [None if dx is None else dx.to(x.dtype), dgates, *results]


def reference_forward(x: Tensor, experts: Experts, routing: Routing | None) -> Tensor:
    if routing is None:
        return reference_layer.layer(x, experts[0])
    return reference_route.dispatch(x, experts, routing)


def reference_backward(
    x: Tensor,
    experts: Experts,
    routing: Routing | None,
    dy: Tensor,
    wanted: Sequence[bool],
    in_operator: bool = False,
) -> list[Tensor | None]:
    """Like `backward`, but differentiable."""
    layout, tensors = flatten(experts)
    inputs = [x, routing and routing.gates, *tensors]
    # Tables are constants.
    positions = [n for n, want in enumerate(wanted) if want and (n < 2 or (n - 2) % 6 != 5)]

    def function(*values: Tensor) -> Tensor:
        given = dict(zip(positions, values, strict=True))
        x, gates, *rest = (given.get(n, t) for n, t in enumerate(inputs))
        assert x is not None
        rerouted = routing if routing is None or gates is None else routing._replace(gates=gates)
        return reference_forward(x, unflatten(layout, rest), rerouted)

    if not positions:
        return [None] * len(inputs)
    values = [t for n, t in enumerate(inputs) if n in positions and t is not None]
    if in_operator or torch._C._are_functorch_transforms_active():  # autograd is switched off there
        pulled = torch.func.vjp(function, *values)[1](dy)
    else:
        differentiable = torch.is_grad_enabled()
        with torch.enable_grad():
            # Fresh aliases: x may itself depend on the weights, and that path is not ours.
            values = [t.view_as(t) for t in values]
            pulled = torch.autograd.grad(function(*values), values, dy, create_graph=differentiable)
    grads = dict(zip(positions, pulled, strict=True))
    return [grads.get(n) for n in range(len(inputs))]
