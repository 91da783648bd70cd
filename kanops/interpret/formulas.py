"""A symbolic model as SymPy expressions."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from kanops.interpret.search import Candidate
from kanops.interpret.symbolic import SymbolicLayer, SymbolicReport, Terms
from kanops.nn.base import EdgeLayer
from kanops.nn.mixture import MixtureOfKAN
from kanops.surgery import undisturbed

if TYPE_CHECKING:
    from kanops.interpret.shadow import Shadows


def symbols_for(names: Sequence[str] | None, count: int) -> list[Any]:
    import sympy

    names = [f"x{n}" for n in range(count)] if names is None else list(names)
    if not len(set(names)) == len(names) == count:
        raise ValueError(f"names must be {count} different names, got {names}")
    return [sympy.Symbol(name) for name in names]


class Formulas(list[Any]):
    """One SymPy expression for each output.

    Attributes:
        symbols: The inputs, in order.
        errors: If data were given, each expression's RMS error over its target's spread.
        candidates: From `discover`: each expression that it weighed, with its error and size.
        fits: From `discover`: False if it found nothing good.
    """

    errors: list[float] | None = None
    candidates: Sequence[Candidate] = ()
    fits = True

    def __init__(
        self, expressions: Sequence[Any], symbols: Sequence[Any], errors: list[float] | None = None
    ) -> None:
        super().__init__(expressions)
        self.symbols, self.errors = list(symbols), errors

    def rounded(self, digits: int = 3) -> "Formulas":
        """For reading: constants cut to `digits` significant digits. It has no `errors`."""
        import sympy

        def short(constant: Any) -> Any:
            text = f"{float(constant):.{digits}g}"
            return (
                sympy.Integer(text) if text.lstrip("-").isdecimal() else sympy.Float(text, digits)
            )

        cut = [e.xreplace({c: short(c) for c in e.atoms(sympy.Float)}) for e in self]
        return Formulas(cut, self.symbols)

    def latex(self, digits: int = 3) -> list[str]:
        import sympy

        return [sympy.latex(expression) for expression in self.rounded(digits)]

    def _repr_latex_(self) -> str:
        return "\n".join(f"$$y_{{{n}}} = {text}$$" for n, text in enumerate(self.latex()))


def _numeric_edge(layer: EdgeLayer, edge: int, x: Any) -> Any:
    weight = layer._all_edges().weight
    points = torch.as_tensor(x if hasattr(x, "shape") else float(x), dtype=torch.float64).to(weight)
    with torch.no_grad():
        values = layer._edge_values(
            points.reshape(-1, *[1] * len(layer.input_shape)).expand(-1, *layer.input_shape)
        )
    return values.flatten(1)[:, edge].view(points.shape).double().cpu().numpy()[()]


def _layer_nodes(shadows: "Shadows", name: str, layer: SymbolicLayer, x: Tensor) -> Tensor:
    import sympy
    from sympy.utilities.lambdify import implemented_function

    from kanops.interpret.shadow import number

    rows, width = x.reshape(-1, math.prod(layer.input_shape)), layer.bias.numel()

    def numeric_function(output: int, i: int) -> Any:
        assert layer.numeric is not None
        label = "_".join(["phi", *filter(None, name.split(".")), str(output), str(i)])
        if label not in shadows.functions:  # SymPy wants one implementation for a name
            edge = partial(_numeric_edge, layer.numeric, output * layer.in_features + i)
            shadows.functions[label] = implemented_function(label, edge)
        return shadows.functions[label]

    def build(n: int) -> Any:
        row, output = rows[n // width].tolist(), n % width
        parts = [number(layer.bias.flatten()[output].item())]
        for terms in layer.terms:
            assert isinstance(terms, Terms)
            own = terms.target == output
            for source, a, b, c in zip(
                *(t[own].tolist() for t in (terms.source, terms.a, terms.b, terms.c)), strict=True
            ):
                inner = number(a) * shadows.expression(row[source]) + number(b)
                parts.append(number(c) * terms.function.expression(inner))
        if layer.numeric is not None:
            for i in (
                layer.numeric.get_buffer("edge_mask")
                .flatten(0, -2)[output]
                .nonzero()
                .flatten()
                .tolist()
            ):
                phi = numeric_function(output, i)
                parts.append(
                    phi(
                        shadows.expression(
                            row[output // layer.out_features * layer.in_features + i]
                        )
                    )
                )
        return sympy.Add(*parts)

    return shadows.nodes((*x.shape[:-1], layer.out_features), build)


def _gates(mixture: MixtureOfKAN, *inputs: Any) -> list[Any]:
    """An expert is chosen if fewer than top_k logits beat its own; ties go to the lower index."""
    import sympy

    from kanops.interpret.shadow import dot

    logits = [dot(weights, inputs) for weights in mixture.gate_weight.tolist()]
    shares = every = [sympy.exp(logit, evaluate=False) for logit in logits]
    if mixture.top_k < len(logits):
        step = partial(sympy.Heaviside, evaluate=False)
        ranks = [
            sum(step(other - own, int(j < e)) for j, other in enumerate(logits) if j != e)
            for e, own in enumerate(logits)
        ]
        shares = [
            (1 + sympy.sign(2 * (mixture.top_k - rank) - 1, evaluate=False)) * share / 2
            for rank, share in zip(ranks, every, strict=True)
        ]
    return [share / sympy.Add(*(every if mixture.top_k == 1 else shares)) for share in shares]


def _mixture_nodes(shadows: "Shadows", mixture: MixtureOfKAN, x: Tensor) -> Tensor:
    rows = shadows.of[x].reshape(-1, mixture.in_features)
    gates = shadows.nodes((len(rows), 1), lambda n: _gates(mixture, *shadows.expressions(rows[n])))
    paused, shadows.paused = shadows.paused, 0
    results = [expert(x) for expert in mixture.experts]
    shadows.paused = paused
    outputs = [shadows.of[y].reshape(len(rows), -1) for y in results]
    mixed = shadows.pointwise(
        lambda weights, *ys: sum(map(lambda w, y: w * y, weights, ys)), gates, *outputs
    )
    return mixed.view(*x.shape[:-1], -1)


def _describe_modules(shadows: "Shadows", model: nn.Module) -> list[Any]:
    """Hooks by which symbolic layers and mixtures give their own expressions."""

    def pause(module: nn.Module, given: Any) -> None:
        shadows.paused += 1

    def resume(
        describe: Callable[[Tensor], Tensor], module: nn.Module, given: Any, y: Tensor
    ) -> None:
        if shadows.paused == 1 and given[0] in shadows.of:
            shadows.of[y] = describe(given[0])
        shadows.paused -= 1

    def describe_layer(name: str, layer: SymbolicLayer, x: Tensor) -> Tensor:
        return _layer_nodes(shadows, name, layer, shadows.of[x])

    hooks = []
    for name, module in model.named_modules():
        if isinstance(module, SymbolicLayer | MixtureOfKAN):
            describe = (
                partial(describe_layer, name, module)
                if isinstance(module, SymbolicLayer)
                else partial(_mixture_nodes, shadows, module)
            )
            hooks += [
                module.register_forward_pre_hook(pause),
                module.register_forward_hook(partial(resume, describe)),
            ]
    return hooks


@torch.no_grad()
def formula(
    symbolic: nn.Module,
    names: Sequence[str] | None = None,
    outputs: Sequence[int] | None = None,
    *,
    x: Tensor | None = None,
    y: Tensor | None = None,
) -> Formulas:
    """What a module from `symbolize` computes in eval mode, with all that surrounds its layers.

    Inputs and outputs are numbered through one flattened sample. A
    numeric edge appears as a function phi_<layer>_<output>_<input> that `sympy.lambdify` can
    evaluate. Other arguments, such as CycleKAN's `start`, are held at the last sample's values.

    Args:
        symbolic: What `symbolize` returned, trained further or not.
        names: Of the inputs; by default x0, x1, ...
        outputs: The numbers of those wanted; by default all.
        x: Samples, on which the formulas are then simplified as a whole: constants are merged and
            refitted, and dropped or snapped where the error allows. `errors` gives what is left.
        y: Their targets, in the output's shape; by default the module's own outputs.
    """
    from kanops.interpret.shadow import Shadows

    report = getattr(symbolic, "report", None)
    if not isinstance(report, SymbolicReport):
        raise TypeError("formula takes the module that kanops.interpret.symbolize returned")
    if x is None and y is not None:
        raise ValueError("y needs its x")
    sample, *rest = report.example
    sample = sample.to(next(symbolic.parameters()))
    symbols = symbols_for(names, sample.numel())

    shadows = Shadows()
    shadows.of[sample] = shadows.nodes(sample.shape, symbols.__getitem__)
    hooks = _describe_modules(shadows, symbolic)
    try:
        with undisturbed(symbolic), shadows:
            result = symbolic(sample, *(argument.to(sample.device) for argument in rest))
    finally:
        for hook in hooks:
            hook.remove()
    nodes, wanted = (
        shadows.shadow(result).flatten(),
        slice(None) if outputs is None else list(outputs),
    )
    exact = Formulas(shadows.expressions(nodes[wanted]), symbols)
    if x is None:
        return exact
    with undisturbed(symbolic):
        own = symbolic(
            x, *(argument.to(x.device).expand(len(x), *argument.shape[1:]) for argument in rest)
        )
    if y is not None and y.shape != own.shape:
        raise ValueError(
            f"y must have the output's shape, {tuple(own.shape)}; got {tuple(y.shape)}"
        )
    targets = (own if y is None else y).reshape(len(x), -1)[:, wanted]
    return _simplified(exact, x.flatten(1), targets, 1e-7 if y is None else 1e-14)


def _simplified(exact: Formulas, x: Tensor, targets: Tensor, floor: float) -> Formulas:
    from kanops.interpret.search.results import simplified

    rows, columns = (t.detach().double().cpu().numpy() for t in (x, targets.T))
    try:
        found = [
            simplified(e, exact.symbols, rows, y, floor)
            for e, y in zip(exact, columns, strict=True)
        ]
    except ValueError as error:
        raise ValueError(f"{error}; leave out x, or symbolize with min_r2=0") from error
    return Formulas([c.expression for c in found], exact.symbols, [c.error for c in found])
