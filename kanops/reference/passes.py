"""A layer or a mixture forward by its formula, and backward by autograd."""

import torch
from torch import Tensor

from kanops.edges import ByOperand, ByParameter, Experts, Routing
from kanops.reference.layer import layer
from kanops.reference.route import LayerFunction, dispatch
from kanops.torch_private import transforms_active, transforms_allowed


def forward(
    x: Tensor, experts: Experts, routing: Routing | None, run: LayerFunction = layer
) -> Tensor:
    return run(x, experts[0]) if routing is None else dispatch(x, experts, routing, run)


def backward(
    x: Tensor,
    experts: Experts,
    routing: Routing | None,
    dy: Tensor,
    wanted: ByOperand[bool],
    run: LayerFunction = layer,
    in_operator: bool = False,
) -> ByOperand[Tensor | None]:
    """The gradients of `forward`, themselves differentiable."""
    leaves = {"x": x} if wanted.x else {}
    if wanted.gates and routing is not None:
        leaves["gates"] = routing.gates
    for (index, edges), asked in zip(experts.items(), wanted.experts, strict=True):
        leaves |= {f"{index}.{n}": getattr(edges, n) for n, want in asked._asdict().items() if want}

    def own(values: dict[str, Tensor], index: int) -> dict[str, Tensor]:
        return {n: values[f"{index}.{n}"] for n in ByParameter._fields if f"{index}.{n}" in values}

    def function(values: dict[str, Tensor]) -> Tensor:
        given = {n: e._replace(**own(values, n)) for n, e in experts.items()}  # type: ignore[arg-type]
        gated = routing and routing._replace(gates=values.get("gates", routing.gates))
        return forward(values.get("x", x), given, gated, run)

    grads = {}
    if leaves and (in_operator or transforms_active()):  # autograd is switched off there
        with transforms_allowed():
            (grads,) = torch.func.vjp(function, leaves)[1](dy)
    elif leaves:
        differentiable = torch.is_grad_enabled()
        with torch.enable_grad():
            # Fresh aliases: x may itself depend on the weights, and that path is not ours.
            leaves = {
                name: t.view_as(t) if t.requires_grad else t.detach().requires_grad_()
                for name, t in leaves.items()
            }
            pulled = torch.autograd.grad(
                function(leaves), list(leaves.values()), dy, create_graph=differentiable
            )
        grads = dict(zip(leaves, pulled, strict=True))
    by_expert = [ByParameter(*map(own(grads, n).get, ByParameter._fields)) for n in experts]
    return ByOperand(grads.get("x"), grads.get("gates"), by_expert)
