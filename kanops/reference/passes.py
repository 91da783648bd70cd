"""A layer or a mixture forward by its formula, and backward by autograd."""

from collections.abc import Callable

import torch
from torch import Tensor

from kanops.edges import ByOperand, ByParameter, Experts, Routing
from kanops.reference.layer import layer
from kanops.reference.route import LayerFunction, dispatch
from kanops.torch_private import transforms_active, transforms_allowed

# The tensors to differentiate by: "x", "gates", and "<expert>.<parameter>".
Leaves = dict[str, Tensor]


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
    """Returns the gradients of `forward`, themselves differentiable."""
    leaves = {"x": x} if wanted.x else {}
    if wanted.gates and routing is not None:
        leaves["gates"] = routing.gates
    for (index, edges), asked in zip(experts.items(), wanted.experts, strict=True):
        for name, want in asked._asdict().items():
            if want:
                leaves[f"{index}.{name}"] = getattr(edges, name)

    def function(values: Leaves) -> Tensor:
        given = {n: edges.replace(**_of_expert(values, n)) for n, edges in experts.items()}
        gated = routing
        if routing is not None and "gates" in values:
            gated = routing._replace(gates=values["gates"])
        return forward(values.get("x", x), given, gated, run)

    grads = pull_back(function, leaves, dy, in_operator) if leaves else {}
    by_expert = [ByParameter(*map(_of_expert(grads, n).get, ByParameter._fields)) for n in experts]
    return ByOperand(grads.get("x"), grads.get("gates"), by_expert)


def _of_expert(values: Leaves, index: int) -> dict[str, Tensor]:
    keys = {name: f"{index}.{name}" for name in ByParameter._fields}
    return {name: values[key] for name, key in keys.items() if key in values}


def pull_back(
    function: Callable[[Leaves], Tensor], leaves: Leaves, dy: Tensor, in_operator: bool = False
) -> Leaves:
    """Returns the gradients of a function's result by its leaves, themselves differentiable."""
    if in_operator or transforms_active():  # Autograd is switched off there.
        with transforms_allowed():
            return torch.func.vjp(function, leaves)[1](dy)[0]
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # x may itself depend on the weights. Fresh aliases keep that path out of these gradients.
        aliases = {
            name: t.view_as(t) if t.requires_grad else t.detach().requires_grad_()
            for name, t in leaves.items()
        }
        y = function(aliases)
        grads = torch.autograd.grad(y, list(aliases.values()), dy, create_graph=create_graph)
    return dict(zip(aliases, grads, strict=True))
