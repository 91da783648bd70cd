"""Numbers such as -9999 that stand for a missing value."""

import re

import numpy as np
import pandas as pd

from kanops.forecast.reading.options import ReadOptions

_USUAL_CODE = re.compile(r"-?9{2,}(\.9+)?|-[1-9]0{2,}|-[09]\.9{2,}|-32768|32767|65535")

# A code lies beyond the nearest value by so many times the data's range, plus a share of its own
# size. Data have more true peaks than true troughs, so a positive code must lie further out.
_RANGE_QUANTILES = (0.1, 0.9)
_RANGES_TO_NEGATIVE_CODE = 2
_RANGES_TO_POSITIVE_CODE = 4
_SHARE_OF_CODE = 0.5
_SURELY_UNSIGNED = 10  # After more values than this, and none negative, any negative code is one.

# -1 is a code among so many distinct values if it lasts for so many rows. Where counts pass through
# zero, it must also be so many times as common as zero.
_LEAST_DISTINCT_VALUES = 5
_LEAST_RUN = 6
_TIMES_AS_COMMON = 10


def _find_codes(values: np.ndarray) -> list[float]:
    """Looks at both extremes."""
    distinct = np.unique(values[np.isfinite(values)])
    codes = []
    if len(distinct) > 1 and _is_code(distinct[0], distinct[1:], values):
        codes.append(float(distinct[0]))
    if len(distinct) > 2 and _is_code(distinct[-1], distinct[1:-1], values):
        codes.append(float(distinct[-1]))
    if _is_minus_one_a_code(values, distinct):
        codes.append(-1.0)
    return codes


def _is_code(extreme: float, others: np.ndarray, values: np.ndarray) -> bool:
    if not _USUAL_CODE.fullmatch(f"{extreme:.12g}"):
        return False
    if extreme < 0 <= others[0] and (values >= 0).sum() > _SURELY_UNSIGNED:
        return True
    inside = values[(others[0] <= values) & (values <= others[-1])]
    low, high = np.quantile(inside, _RANGE_QUANTILES)
    ranges = _RANGES_TO_NEGATIVE_CODE if extreme < 0 else _RANGES_TO_POSITIVE_CODE
    return bool(
        np.abs(others - extreme).min() > ranges * (high - low) + _SHARE_OF_CODE * abs(extreme)
    )


def _is_minus_one_a_code(values: np.ndarray, distinct: np.ndarray) -> bool:
    """It must be the only negative value, and last for longer than a measurement would."""
    if len(distinct) < _LEAST_DISTINCT_VALUES or distinct[0] != -1 or distinct[1] < 0:
        return False
    other_rows = np.flatnonzero(np.concatenate([[True], values != -1, [True]]))
    if np.diff(other_rows).max() - 1 < _LEAST_RUN:
        return False
    if distinct[1] == 0 and (distinct % 1 == 0).all():
        return bool(np.mean(values == -1) > _TIMES_AS_COMMON * np.mean(values == 0))
    return True


def mask_missing_codes(
    values: np.ndarray, name: str, options: ReadOptions, notes: list[str]
) -> np.ndarray:
    """Returns the values with NaN for the codes, given or found, and for infinities."""
    if options.missing is None:
        codes = _find_codes(values)
    else:
        given = pd.Series(options.missing, dtype=object)
        codes = list(pd.to_numeric(given, errors="coerce").dropna())
    for code in codes:
        if count := int((values == code).sum()):
            notes.append(
                f"column {name!r}: took {code:g} as missing, {count} times (--missing sets the "
                "codes)"
            )
    if count := int(np.isinf(values).sum()):
        notes.append(f"column {name!r}: took {count} infinite values as missing")
    return np.where(np.isin(values, codes) | np.isinf(values), np.nan, values)
