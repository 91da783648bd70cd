import numpy as np
import pytest

from kanops.forecast.reading.missing_codes import _find_codes


@pytest.mark.parametrize(
    ("low", "high", "extreme", "is_code"),
    [(10, 30, 999, True), (950, 990, 999, False), (-990, -950, -999, False), (-20, 20, -999, True)],
)
def test_a_code_lies_far_from_the_other_values(low, high, extreme, is_code):
    values = np.append(np.linspace(low, high, 40), extreme)
    assert _find_codes(values) == ([extreme] if is_code else [])
