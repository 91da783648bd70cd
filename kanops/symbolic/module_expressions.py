"""Traces a whole model. Symbolic layers and mixtures give their own expressions to the trace."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import sympy
import torch
from sympy.utilities.lambdify import implemented_function
from torch import Tensor, nn

from kanops.nn.base import EdgeLayer
from kanops.nn.inspection import inspecting
from kanops.nn.mixture import MixtureOfKAN
from kanops.symbolic.layers import SymbolicLayer
from kanops.symbolic.symbolic_trace import SymbolicTrace, dot, to_sympy_number


def trace_model(
    model: nn.Module,
    sample: Tensor,
    others: Sequence[Tensor],
    symbols: Sequence[Any],
    wanted: slice | list[int],
) -> list[Any]:
    """Returns the wanted outputs as expressions of `symbols`, which stand for the sample."""
    trace = SymbolicTrace()
    trace.nodes_of[sample] = trace.add_nodes(sample.shape, symbols.__getitem__)

    def pause(module: nn.Module, given: Any) -> None:
        trace.pause_depth += 1

    def resume(
        describe: Callable[[Tensor], Tensor], module: nn.Module, given: Any, y: Tensor
    ) -> None:
        if trace.pause_depth == 1 and given[0] in trace.nodes_of:
            trace.nodes_of[y] = describe(given[0])
        trace.pause_depth -= 1

    hooks = []
    for name, module in model.named_modules():
        describe: Callable[[Tensor], Tensor]
        if isinstance(module, SymbolicLayer):
            describe = _LayerExpressions(trace, name, module).add_nodes
        elif isinstance(module, MixtureOfKAN):
            describe = partial(_add_mixture_nodes, trace, module)
        else:
            continue
        hooks.append(module.register_forward_pre_hook(pause))
        hooks.append(module.register_forward_hook(partial(resume, describe)))
    with inspecting(model, hooks), trace:
        result = model(sample, *others)
    return trace.expressions(trace.to_nodes(result).flatten()[wanted])


class _LayerExpressions:
    def __init__(self, trace: SymbolicTrace, name: str, layer: SymbolicLayer) -> None:
        self.trace = trace
        self.name = name
        self.layer = layer
        self.functions: dict[str, Any] = {}  # SymPy wants one implementation for each name.

    def add_nodes(self, x: Tensor) -> Tensor:
        rows = self.trace.nodes_of[x].reshape(-1, math.prod(self.layer.input_shape))
        width = self.layer.bias.numel()

        def build(n: int) -> Any:
            return self._output(rows[n // width].tolist(), n % width)

        return self.trace.add_nodes((*x.shape[:-1], self.layer.out_features), build)

    def _output(self, inputs: list[int], output: int) -> Any:
        """`inputs` are one row's nodes, and `output` is counted through the groups."""
        layer = self.layer
        parts = [to_sympy_number(layer.bias.flatten()[output].item())]
        for terms in layer.term_groups():
            own = terms.target == output
            columns = [t[own].tolist() for t in (terms.source, terms.a, terms.b, terms.c)]
            for source, *numbers in zip(*columns, strict=True):
                a, b, c = map(to_sympy_number, numbers)
                x = self.trace.expression(inputs[source])
                parts.append(c * terms.function.expression(a * x + b))
        if (mask := layer.numeric_mask()) is not None:
            first_input = output // layer.out_features * layer.in_features
            for i in mask.flatten(0, -2)[output].nonzero().flatten().tolist():
                x = self.trace.expression(inputs[first_input + i])
                parts.append(self._numeric_function(output, i)(x))
        return sympy.Add(*parts)

    def _numeric_function(self, output: int, i: int) -> Any:
        assert self.layer.numeric is not None
        path = [part for part in self.name.split(".") if part]
        label = "_".join(["phi", *path, str(output), str(i)])
        if label not in self.functions:
            edge = output * self.layer.in_features + i
            evaluate = partial(_evaluate_edge, self.layer.numeric, edge)
            self.functions[label] = implemented_function(label, evaluate)
        return self.functions[label]


@torch.no_grad()
def _evaluate_edge(layer: EdgeLayer, edge: int, x: Any) -> Any:
    """Takes and gives a number or an array, as `sympy.lambdify` needs."""
    weight = layer._all_edges().weight
    points = torch.as_tensor(x if hasattr(x, "shape") else float(x), dtype=torch.float64)
    points = points.to(weight.dtype).to(weight.device)
    rows = points.reshape(-1, *[1] * len(layer.input_shape)).expand(-1, *layer.input_shape)
    values = layer._edge_values(rows).flatten(1)[:, edge]
    return values.view(points.shape).cpu().double().numpy()[()]


def _gate_expressions(mixture: MixtureOfKAN, inputs: Sequence[Any]) -> list[Any]:
    """An expert is chosen if fewer than top_k logits beat its own. Ties go to the lower index."""
    logits = [dot(weights, inputs) for weights in mixture.gate_weight.tolist()]
    all_shares = [sympy.exp(logit, evaluate=False) for logit in logits]
    shares = list(all_shares)
    if mixture.top_k < len(logits):
        for expert, own in enumerate(logits):
            rank = sum(
                sympy.Heaviside(other - own, int(n < expert), evaluate=False)
                for n, other in enumerate(logits)
                if n != expert
            )
            chosen_sign = sympy.sign(2 * (mixture.top_k - rank) - 1, evaluate=False)
            shares[expert] = (1 + chosen_sign) * all_shares[expert] / 2
    total = sympy.Add(*(all_shares if mixture.top_k == 1 else shares))
    return [share / total for share in shares]


def _add_mixture_nodes(trace: SymbolicTrace, mixture: MixtureOfKAN, x: Tensor) -> Tensor:
    rows = trace.nodes_of[x].reshape(-1, mixture.in_features)

    def build_gates(row: int) -> list[Any]:
        return _gate_expressions(mixture, trace.expressions(rows[row]))

    def mix(gates: list[Any], *results: Any) -> Any:
        return sum(gate * result for gate, result in zip(gates, results, strict=True))

    gates = trace.add_nodes((len(rows), 1), build_gates)
    # The trace follows each expert on all the rows.
    depth = trace.pause_depth
    trace.pause_depth = 0
    results = [expert(x) for expert in mixture.experts]
    trace.pause_depth = depth
    outputs = [trace.nodes_of[y].reshape(len(rows), -1) for y in results]
    return trace.add_pointwise(mix, gates, *outputs).view(*x.shape[:-1], -1)
