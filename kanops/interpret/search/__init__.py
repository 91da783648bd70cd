"""The search behind `discover`. It needs NumPy, SciPy and SymPy, so it is imported on first use."""

from typing import Any, NamedTuple


class Candidate(NamedTuple):
    expression: Any
    error: float  # the RMS error, over the target's standard deviation
    size: float  # about its operations and decimals
