"""Remembers a mixture's last routing for `balance_loss`, and its graph while that is of use."""

import weakref
from functools import partial
from typing import Any, NoReturn

from torch import Tensor

from kanops.edges import Routing
from kanops.ops.modes import is_eager
from kanops.torch_private import backward_keeps_graph, is_in_backward


class LastRouting:
    """It has one routing or, after a call through `nn.DataParallel`, one for each replica."""

    def __init__(self) -> None:
        self.routings: dict[int, Routing] = {}  # by the number of the replica's device

    def record(self, routing: Routing, is_replica: bool) -> None:
        gates = routing.gates
        key = gates.get_device() if is_replica else 0
        if is_eager(gates):
            if is_in_backward():  # A checkpoint is repeating a pass that has been recorded.
                return
            if gates.requires_grad:
                gates.register_hook(partial(_release, weakref.ref(self), key, id(gates)))
        if is_replica:
            self.routings[key] = routing
        else:
            self.routings = {key: routing}

    def sum_gates(self) -> Tensor | None:
        """Returns each expert's load, on the first replica's device. None before the first call."""
        total = None
        for _, routing in sorted(self.routings.items()):
            loads = gates_by_expert(routing).sum(0)
            total = loads if total is None else total + loads.to(total.device)
        return total


def gates_by_expert(routing: Routing) -> Tensor:
    zeros = routing.gates.new_zeros(routing.gates.shape[0], routing.bounds.shape[0] - 1)
    return zeros.scatter(1, routing.chosen, routing.gates)


def _release(owner: "weakref.ref[LastRouting]", key: int, gates_id: int, gradient: Tensor) -> None:
    """A graph that outlives its step keeps that step's stream, which spoils a CUDA capture."""
    last = owner()
    routing = None if last is None else last.routings.get(key)
    if last is None or routing is None or id(routing.gates) != gates_id or backward_keeps_graph():
        return
    gates = routing.gates.detach().requires_grad_()
    gates.register_hook(_refuse_gradient)
    last.routings[key] = routing._replace(gates=gates)


def _refuse_gradient(gradient: Any) -> NoReturn:
    raise RuntimeError(
        "balance_loss has no gradient after the backward pass of its step; add it to the loss "
        "before that, or pass retain_graph=True"
    )
