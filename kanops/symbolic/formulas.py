"""`formula`: a symbolic model as SymPy expressions."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from kanops.nn.inspection import inspecting
from kanops.symbolic.edge_replacement import SymbolicReport, check_targets
from kanops.symbolic.formula_list import Formulas, make_symbols

# Relative squared errors below these count as none. A module's own outputs are only as good as its
# fitted edges, while given targets may be exact.
_FLOOR_ON_OWN_OUTPUTS = 1e-7
_FLOOR_ON_TARGETS = 1e-14


@torch.no_grad()
def formula(
    symbolic: nn.Module,
    names: Sequence[str] | None = None,
    outputs: Sequence[int] | None = None,
    *,
    x: Tensor | None = None,
    y: Tensor | None = None,
) -> Formulas:
    """Returns what a module from `symbolize` computes in eval mode, with all around its layers.

    Inputs and outputs are numbered through one flattened sample. A numeric edge appears as a
    function phi_<layer>_<output>_<input> that `sympy.lambdify` can evaluate. Other arguments, such
    as CycleKAN's `start`, are held at the last sample's values.

    Args:
        symbolic: What `symbolize` returned, trained further or not.
        names: Of the inputs; by default x0, x1, ...
        outputs: The numbers of those wanted; by default all.
        x: Samples, on which the formulas are then simplified as a whole: constants are merged and
            refitted, and dropped or snapped where the error allows. `errors` gives what is left.
        y: Their targets, in the output's shape; by default the module's own outputs.

    Examples:
        >>> model, x = kanops.KAN([1, 1]), torch.rand(200, 1) * 2 - 1
        >>> _ = kanops.fit(model, x, 3 * x**2, progress=False)
        >>> symbolic = kanops.interpret.symbolize(model, x)
        >>> kanops.interpret.formula(symbolic, ["t"], x=x, y=3 * x**2)
        [3*t**2]
    """
    from kanops.symbolic.module_expressions import trace_model

    report = getattr(symbolic, "report", None)
    if not isinstance(report, SymbolicReport):
        raise TypeError("formula takes the module that kanops.interpret.symbolize returned")
    if x is None and y is not None:
        raise ValueError("y needs its x")
    sample, *others = report.example
    sample = sample.to(next(symbolic.parameters()))
    others = [argument.to(sample.device) for argument in others]
    symbols = make_symbols(names, sample.numel())
    wanted = slice(None) if outputs is None else list(outputs)
    exact = Formulas(trace_model(symbolic, sample, others, symbols, wanted), symbols)
    if x is None:
        return exact

    with inspecting(symbolic):
        own = symbolic(x, *(argument.expand(len(x), *argument.shape[1:]) for argument in others))
    if y is None:
        return _simplify_on_data(exact, x, own, wanted, _FLOOR_ON_OWN_OUTPUTS)
    return _simplify_on_data(exact, x, check_targets(y, own), wanted, _FLOOR_ON_TARGETS)


def _simplify_on_data(
    exact: Formulas, x: Tensor, y: Tensor, wanted: slice | list[int], floor: float
) -> Formulas:
    from kanops.symbolic.selection import refit_expression

    rows = x.flatten(1).cpu().double().numpy(force=True)
    targets = y.reshape(len(x), -1)[:, wanted].T.cpu().double().numpy(force=True)
    try:
        found = [
            refit_expression(expression, exact.symbols, rows, target, floor)
            for expression, target in zip(exact, targets, strict=True)
        ]
    except ValueError as error:
        raise ValueError(f"{error}; leave out x, or symbolize with min_r2=0") from error
    return Formulas([c.expression for c in found], exact.symbols, [c.error for c in found])
