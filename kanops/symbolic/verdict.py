"""Whether a formula may be claimed to fit."""

import math

import numpy as np
from scipy import stats

from kanops.residuals import chance_of_noise
from kanops.symbolic.expression import Array, Inputs, Sum
from kanops.symbolic.imitation import find_imitation
from kanops.symbolic.selection import Selection, Table

# Errors are RMS, over y's spread or over each row's own size.
_POOR_ERROR = 0.35
_ROUNDING = 1e-6
_EXACT = 1e-11
_SPLINE_MARGIN = 3  # A spline KAN that does this many times better shows that more is there.

# Noise is taken for structure so rarely.
_FALSE_DOUBTS = 0.002
# Error bars are seldom exact, so residuals may exceed them by this factor before chance counts.
_ERROR_BAR_MARGIN = 1.2

# The search tries many formulas. One must shorten the data by this many nats for each unit of its
# complexity, or it may be the luckiest of them.
_NATS_PER_COMPLEXITY = 1.5


def find_doubt(selection: Selection, data: Table, spline_error: float) -> str | None:
    """Says why the chosen formula does not fit. `data` are all the rows, with any error bars."""
    chosen, tree, predicted, scales, held_out_error = selection
    if held_out_error <= _EXACT:
        return None
    if held_out_error <= _ROUNDING:  # Rounded constants leave structure of this size.
        return find_imitation(tree)
    residuals = (data.y - predicted) / scales
    if not np.isfinite(residuals).all():
        return "it is not finite on every row"

    rows = len(residuals)
    weights = (scales.min() / scales) ** 2
    of_constant = math.sqrt(np.mean(((data.y - np.average(data.y, weights=weights)) / scales) ** 2))
    share = held_out_error / (of_constant or 1.0)
    if not share <= _POOR_ERROR:
        return f"its error is {share:.0%} of a constant's"
    if (rows - 1) * -math.log(share) < _NATS_PER_COMPLEXITY * chosen.size:
        return f"{rows} rows are too few to tell it from luck"
    if data.scales is not None and _exceed_error_bars(residuals):
        return f"it misses by {held_out_error:.2g} error bars"
    if chance_of_noise(np.column_stack([predicted, data.x]), residuals) < _FALSE_DOUBTS:
        return "its residuals still follow the inputs"
    if _SPLINE_MARGIN * spline_error < chosen.error and np.ptp(scales) == 0:
        return f"a spline KAN's error is only {spline_error:.1%}"
    return _find_faint_term(tree, Inputs(data.x), scales * held_out_error) or find_imitation(tree)


def _exceed_error_bars(residuals: Array) -> bool:
    return (
        stats.chi2.sf((residuals**2).sum() / _ERROR_BAR_MARGIN**2, len(residuals)) < _FALSE_DOUBTS
    )


def _find_faint_term(tree: Sum, x: Inputs, noise: Array) -> str | None:
    if any(np.mean((term.values(x) / noise) ** 2) < 1 for term in tree.terms):
        return "one of its terms is smaller than the noise, and may only begin a series"
    return None
