"""An edge's formula as short text, for pictures and reports."""

from collections.abc import Sequence

import torch

from kanops.interpret.edge_curves import Curve
from kanops.symbolic.constants import recognize
from kanops.symbolic.edge_fitting import fit_curves
from kanops.symbolic.library import POWERS, Function, resolve
from kanops.symbolic.snapping import snap_within

_INVISIBLE = 0.01  # This share of a curve's spread is too little to show in a picture.
_LEAST_R2 = 0.95  # Below this, a label is the closest function and not the simplest.


def label_curves(curves: Sequence[Curve], rounds: int = 6) -> list[tuple[str, float]]:
    """Returns the best short formula for each curve, and its R²."""
    if not curves:
        return []
    library = resolve(None, ())
    x = torch.stack([curve.x for curve in curves])
    y = torch.stack([curve.y for curve in curves])
    density = torch.stack([curve.density for curve in curves])
    noise = _INVISIBLE * y.std(1)
    fits = fit_curves(y, density, x[:, 0], x[:, -1], library, _LEAST_R2, rounds, noise)
    fits.coefficients[:, 3] = snap_within(fits.coefficients[:, 3], noise)
    is_flat = (y.amax(1) == y.amin(1)).tolist()
    labels = []
    for n, (function, coefficients, r2) in enumerate(zip(*(t.tolist() for t in fits), strict=True)):
        if is_flat[n]:
            labels.append((f"{float(y[n, 0]):.3g}", 1.0))
        else:
            labels.append((format_fit(library[function], coefficients), r2))
    return labels


def format_fit(function: Function, coefficients: Sequence[float]) -> str:
    a, b, c, d = coefficients
    inner = _format_affine(a, "x", b)
    if function.name not in POWERS:
        body = f"{function.name}({inner})"
    elif inner == "x":
        body = function.name
    else:
        body = function.name.replace("x", f"({inner})")
    return _format_affine(c, body, d)


def _format_affine(gain: float, body: str, offset: float) -> str:
    text = body
    if abs(gain) != 1:
        text = f"{_format_magnitude(gain)}·{text}".replace("·1/", "/")
    if gain < 0:
        text = f"−{text}"
    if offset:
        sign = "−" if offset < 0 else "+"
        text += f" {sign} {_format_magnitude(offset)}"
    return text


def _format_magnitude(value: float) -> str:
    constant = recognize(abs(value))
    return f"{abs(value):.3g}" if constant is None else str(constant)
