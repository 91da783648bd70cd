"""From a table of numbers to a formula, in one call."""

import warnings
from collections.abc import Sequence
from typing import Any

from kanops.interpret.formulas import Formulas, symbols_for

_LEAST_ROWS = 20
_MOST_ROWS = 4000
_POOR = 0.35  # a relative error


def _array(name: str, values: Any) -> Any:
    import numpy as np

    try:
        array = np.asarray(
            values.detach().cpu().double() if hasattr(values, "detach") else values, float
        )
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold only numbers: {error}") from error
    if array.ndim not in (1, 2) or not array.size or not np.isfinite(array).all():
        raise ValueError(f"{name} must be a table with no NaN or infinity; leave out such rows")
    return array.reshape(len(array), -1)


def discover(
    x: Any, y: Any, names: Sequence[str] | None = None, *, seconds: float = 50, seed: int = 0
) -> Formulas:
    """The simplest formula for y that a held-out quarter of the rows supports.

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
    """
    import numpy as np

    from kanops.interpret import trial_networks
    from kanops.interpret.search import loop, results

    names = list(map(str, x.columns)) if names is None and hasattr(x, "columns") else names
    x, y = _array("x", x), _array("y", y)
    if y.shape != (len(x), 1) or len(x) < _LEAST_ROWS:
        raise ValueError(
            f"y must be one column with x's rows, at least {_LEAST_ROWS}; got {x.shape}, {y.shape}"
        )
    if not seconds > 0:
        raise ValueError(f"seconds must be above 0, got {seconds}")
    symbols = symbols_for(names, x.shape[1])
    order = np.random.default_rng(seed).permutation(len(x))[:_MOST_ROWS]
    held, train = ((x[rows], y[rows, 0]) for rows in np.split(order, [len(order) // 4]))
    with np.errstate(all="ignore"):
        networks = trial_networks.symbolised(train[0][:600], train[1][:600], seed)
        search = loop.Search(*train, networks, seed, seconds)
        chosen, candidates = results.ranked(search.run(), train, held, symbols)
    found = Formulas([chosen.expression], symbols, [chosen.error])
    splines = search.spline_error**0.5
    found.candidates, found.fits = candidates, chosen.error <= min(_POOR, 3 * splines + 1e-6)
    if not found.fits:
        beside = f", where a spline KAN's is {splines:.1%}" if 3 * splines < chosen.error else ""
        warnings.warn(
            f"no formula fits well: the best has an error of {chosen.error:.1%} "
            f"of y's standard deviation{beside}",
            stacklevel=2,
        )
    return found
