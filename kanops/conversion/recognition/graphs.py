"""Walks, runs and copies parts of a recorded graph."""

import operator
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor, fx

from kanops.conversion.recognition.recording import Recording

# These leave the values, and their order in memory, as they are.
_RESHAPES = {"contiguous", "flatten", "reshape", "squeeze", "unflatten", "unsqueeze", "view"}


def name_of(node: fx.Node) -> str:
    """Returns the name of the torch function or method, or nothing for any other node."""
    return node.meta.get("name", "")


def skip_reshapes(node: fx.Node) -> fx.Node:
    while name_of(node) in _RESHAPES:
        node = node.all_input_nodes[0]
    return node


def list_steps(target: fx.Node, given: Collection[fx.Node] = ()) -> list[fx.Node]:
    """Returns the nodes that must run, in order, to get from the `given` ones to the target."""
    needed = {target}
    for node in reversed(target.graph.nodes):
        if node in needed and node not in given:
            needed.update(node.all_input_nodes)
    return [node for node in target.graph.nodes if node in needed and node not in given]


def find_dependents(*starts: fx.Node) -> set[fx.Node]:
    """Returns these nodes, and all that are computed from one of them."""
    found = set(starts)
    for node in starts[0].graph.nodes:
        if not found.isdisjoint(node.all_input_nodes):
            found.add(node)
    return found


def evaluate(
    recording: Recording, target: fx.Node, given: Mapping[fx.Node, Tensor], rows: int
) -> Tensor:
    """Runs the steps to a node in float64. The given values are reshaped to fit their nodes."""
    values: dict[fx.Node, Any] = {recording.rows: rows, recording.device: torch.device("cpu")}
    for node, value in given.items():
        values[node] = value.reshape(recording.shape(node, rows)).clone()
    for node in list_steps(target, values):
        result: Any
        args, kwargs = fx.node.map_arg((node.args, node.kwargs), values.__getitem__)
        if node.op == "get_attr":
            result = operator.attrgetter(str(node.target))(recording.module)
        elif node.op == "call_function":
            result = node.target(*args, **kwargs)  # type: ignore[operator]
        elif node.op == "call_method":
            result = _call_method(str(node.target), args, kwargs)
        else:
            raise LookupError(f"{node.target} lies on the way")
        is_real = isinstance(result, Tensor) and result.is_floating_point()
        values[node] = result.detach().double() if is_real else result
    return values[target]


def _call_method(name: str, args: Any, kwargs: Any) -> Any:
    """A cast to float32 is left out, since its rounding would hide what the steps compute."""
    if name == "float" or (name == "to" and torch.float32 in (*args[1:], *kwargs.values())):
        return args[0].double()
    return operator.methodcaller(name, *args[1:], **kwargs)(args[0])


def copy_steps(target: fx.Node, replaced: Mapping[fx.Node, Any]) -> fx.Node:
    """Adds the steps to the target again, on other values, and returns the new target."""
    copies = dict(replaced)
    for node in list_steps(target, replaced):
        if not copies.keys().isdisjoint(node.all_input_nodes):
            copies[node] = target.graph.node_copy(node, lambda given: copies.get(given, given))
    return copies[target]


def drop_unused(graph: fx.Graph) -> None:
    """A module's call stays, since it may keep statistics or have hooks."""
    for node in reversed(graph.nodes):
        if not node.users and node.op not in ("placeholder", "output", "call_module"):
            graph.erase_node(node)
