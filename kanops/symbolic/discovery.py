"""From a table of numbers to a formula, in one call."""

import warnings
from collections.abc import Sequence
from typing import Any

from kanops.devices import defaulting_to_cpu
from kanops.symbolic.formula_list import Formulas, make_symbols

_LEAST_ROWS = 20  # With fewer, the held-out rows could not tell a law from luck.
_MOST_ROWS = 4000  # More would add time, and hardly a digit to the constants.
_HELD_OUT_SHARE = 0.25

# A formula fits if its RMS error is under this share of y's spread, and is within this factor of a
# spline KAN's, up to rounding.
_POOR_ERROR = 0.35
_SPLINE_MARGIN = 3
_ROUNDING = 1e-6


def _to_table(name: str, values: Any) -> Any:
    import numpy as np

    if hasattr(values, "detach"):
        values = values.detach().cpu().double()
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold only numbers: {error}") from error
    if array.ndim not in (1, 2) or not array.size or not np.isfinite(array).all():
        raise ValueError(f"{name} must be a table with no NaN or infinity; leave out such rows")
    return array.reshape(len(array), -1)


@defaulting_to_cpu()
def discover(
    x: Any, y: Any, names: Sequence[str] | None = None, *, seconds: float = 50, seed: int = 0
) -> Formulas:
    """Finds the simplest formula for y that a held-out quarter of the rows supports.

    It starts from sparse polynomials and from spline KANs of a few shapes, pruned and symbolised.
    It grows the best of them edge by edge, and after each change fits the constants and drops or
    snaps those that the error allows. If nothing fits, it warns, and the result's `fits` is False.

    Args:
        x: (rows, inputs), as an array, a tensor or a data frame. At most 4,000 rows are used.
        y: (rows,) or (rows, 1).
        names: Of the inputs. By default a data frame's columns, or x0, x1, ...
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

    from kanops.symbolic.search import Search
    from kanops.symbolic.selection import Table, select_simplest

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
    held_rows, train_rows = np.split(order, [int(_HELD_OUT_SHARE * len(order))])
    train = Table(x[train_rows], y[train_rows, 0])
    held_out = Table(x[held_rows], y[held_rows, 0])
    with np.errstate(all="ignore"):
        search = Search(train.x, train.y, seed, seconds)
        chosen, candidates = select_simplest(search.run(), train, held_out, symbols)

    spline_error = search.spline_error**0.5
    found = Formulas([chosen.expression], symbols, [chosen.error])
    found.candidates = candidates
    found.fits = chosen.error <= min(_POOR_ERROR, _SPLINE_MARGIN * spline_error + _ROUNDING)
    if not found.fits:
        message = (
            f"no formula fits well: the best has an error of {chosen.error:.1%} "
            "of y's standard deviation"
        )
        if _SPLINE_MARGIN * spline_error < chosen.error:
            message += f", where a spline KAN's is {spline_error:.1%}"
        warnings.warn(message, stacklevel=2)
    return found
