"""From a table of numbers to a formula, in one call."""

import warnings
from collections.abc import Sequence
from typing import Any

from kanops.devices import defaulting_to_cpu
from kanops.symbolic.formula_list import Formulas, make_symbols

_LEAST_ROWS = 4
_MOST_ROWS = 4000  # More would add time, and hardly a digit to the constants.
_HELD_OUT_SHARE = 0.25
_LEAST_ROWS_TO_SPLIT = 40  # With fewer, each row is left out in turn.


def _to_table(name: str, values: Any) -> Any:
    import numpy as np

    if hasattr(values, "detach"):
        values = values.detach().cpu()
        values = values.cdouble() if values.is_complex() else values.double()
    if np.iscomplexobj(np.asarray(values)):
        raise TypeError(f"{name} is complex; look for its real and imaginary parts one by one")
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold only numbers: {error}") from error
    if array.ndim not in (1, 2) or not array.size or not np.isfinite(array).all():
        raise ValueError(f"{name} must be a table with no NaN or infinity; leave out such rows")
    return array.reshape(len(array), -1)


def _to_error_bars(sigma: Any, rows: int) -> Any:
    import numpy as np

    bars = _to_table("sigma", [sigma] * rows if np.ndim(sigma) == 0 else sigma)
    if bars.shape != (rows, 1) or (bars <= 0).any():
        raise ValueError(f"sigma must be one positive number, or one for each of the {rows} rows")
    return bars[:, 0]


@defaulting_to_cpu()
def discover(
    x: Any,
    y: Any,
    names: Sequence[str] | None = None,
    *,
    sigma: Any = None,
    seconds: float = 50,
    seed: int = 0,
) -> Formulas:
    """Finds the simplest formula for y that held-out rows support.

    It starts from sparse polynomials and from spline KANs of a few shapes, pruned and symbolised.
    It grows the best of them edge by edge, and after each change fits the constants and drops or
    snaps those that the error allows. Unless the residuals look like noise over the whole range, it
    warns, and the result's `fits` is False.

    Args:
        x: (rows, inputs), as an array, a tensor or a data frame. At most 4,000 rows are used.
        y: (rows,) or (rows, 1).
        names: Of the inputs. By default a data frame's columns, or x0, x1, ...
        sigma: The standard error of y, as one number or one for each row. Without it, the residuals
            decide between absolute and relative error, and the result's `noise` says which.
        seconds: The search stops after about so long, if it has not stopped gaining before.
        seed: Of the split and the search.

    Returns:
        A list of one SymPy expression. Its `errors[0]` is the RMS error of that very expression on
        the held-out rows, over y's standard deviation. `candidates` has the others too.

    Examples:
        >>> x = 1 + torch.rand(200, 2, dtype=torch.float64)
        >>> kanops.interpret.discover(x, x[:, 0] * x[:, 1] ** 2 / 2, names=["m", "v"])
        [m*v**2/2]
    """
    import numpy as np

    from kanops.symbolic import noise
    from kanops.symbolic.expression import Inputs
    from kanops.symbolic.search import Search
    from kanops.symbolic.selection import Table, select_simplest
    from kanops.symbolic.verdict import find_doubt

    if names is None and hasattr(x, "columns"):
        names = [str(column) for column in x.columns]
    x, y = _to_table("x", x), _to_table("y", y)
    if y.shape != (len(x), 1) or len(x) < _LEAST_ROWS:
        raise ValueError(
            f"y must be one column with x's rows, at least {_LEAST_ROWS}; got {x.shape}, {y.shape}"
        )
    if not seconds > 0:
        raise ValueError(f"seconds must be above 0, got {seconds}")
    symbols = make_symbols(names, x.shape[1])
    order = np.random.default_rng(seed).permutation(len(x))[:_MOST_ROWS]
    error_bars = None if sigma is None else _to_error_bars(sigma, len(x))
    data = Table(x, y[:, 0], error_bars).take(order)
    held_count = int(_HELD_OUT_SHARE * len(order)) if len(order) >= _LEAST_ROWS_TO_SPLIT else 0
    with np.errstate(all="ignore"):
        search = Search(*data.take(slice(held_count, None)), seed, seconds)
        trees = search.run()
        weighted, kind = data, "given"
        if sigma is None:
            scales, kind = noise.fit_scales(data.y, search.best.tree.values(Inputs(data.x)))
            weighted = data._replace(scales=scales)
        selection, candidates = select_simplest(trees, weighted, held_count, symbols)
        doubt = find_doubt(selection, data, search.spline_error**0.5)

    found = Formulas([selection.chosen.expression], symbols, [selection.chosen.error])
    found.candidates = candidates
    found.noise = kind
    found.fits = doubt is None
    if doubt is not None:
        warnings.warn(
            f"no formula fits well. The best is {found.rounded()[0]}, but {doubt}", stacklevel=2
        )
    return found
