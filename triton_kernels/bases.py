"""The bases of a tile of inputs, one after another, each computed once.

    table, fixed, moving = begin(x, ...)
    for m in range(bases):
        value, slope, moving = advance(table, fixed, moving, m, ...)

`value` is the derivative of order BY_X and `slope` the next. The compiler drops an unused one.
"""

import triton
import triton.language as tl

from .series import derivative, line, product_term, silu_series, sincos, tanh_series

# Each is the `kind` of a record in kanops.bases.
SPLINE = tl.constexpr(0)
POLYNOMIAL = tl.constexpr(1)
FOURIER = tl.constexpr(2)
RIDGE = tl.constexpr(5)

# These index kanops.bases.PROFILES.
GAUSSIAN = tl.constexpr(0)
SECH2 = tl.constexpr(1)
QUARTIC = tl.constexpr(2)


@triton.jit
def read(address: tl.tensor) -> tl.tensor:
    return tl.load(address).to(tl.float32)


@triton.jit
def de_boor(
    x: tl.tensor, around: tl.tuple, start: tl.tensor, ORDER: tl.constexpr, BY_X: tl.constexpr
) -> tl.tuple:
    """The ORDER + 1 splines on the span in the middle of the knots `around`, times `start`."""
    for n in tl.static_range(BY_X):
        start *= ORDER - n
    values = (start,)
    for level in tl.static_range(1, ORDER + 1):
        raised, carried = (), start * 0
        for r in tl.static_range(level):
            low, high = around[ORDER - level + r], around[ORDER + r]
            share = values[r] * (1 / tl.where(high > low, high - low, 1.0))
            if level + BY_X > ORDER:
                raised += (carried - share,)
                carried = share
            else:
                raised += (carried + (high - x) * share,)
                carried = (x - low) * share
        values = raised + (carried,)  # noqa: RUF005
    return values


@triton.jit
def locate(
    x: tl.tensor, knots: tl.tensor, bases: int, ORDER: tl.constexpr, BY_X: tl.constexpr
) -> tl.tuple:
    """The first live spline, and the values and slopes from it on."""
    spans = bases + ORDER
    span = tl.zeros(x.shape, tl.int32)
    width = spans
    while width > 1:
        span += tl.where(x >= read(knots + span + width // 2), width // 2, 0)
        width -= width // 2
    around = ()
    for n in tl.static_range(1 - ORDER, ORDER + 1):
        around += (read(knots + tl.minimum(tl.maximum(span + n, 0), spans)),)
    inside = (around[ORDER - 1] <= x) & (x < around[ORDER])
    start = tl.where(inside, 1.0, x * 0)  # A NaN or infinite x gives NaN.
    x = tl.where(inside, x, around[ORDER])
    values = de_boor(x, around, start, ORDER, BY_X)
    return span - ORDER, values, de_boor(x, around, start, ORDER, BY_X + 1)


@triton.jit
def pick(live: tl.tuple, place: tl.tensor, ORDER: tl.constexpr) -> tl.tensor:
    value = tl.where(place == 0, live[0], 0.0)
    for b in tl.static_range(1, ORDER + 1):
        value = tl.where(place == b, live[b], value)
    return value


@triton.jit
def next_polynomial(row: tl.tensor, z: tl.tuple, moving: tl.tuple, N: tl.constexpr) -> tl.tuple:
    """One step of the recurrence, on Taylor series."""
    last, earlier = moving
    a, b, c = read(row), read(row + 1), read(row + 2)
    series = ()
    for n in tl.static_range(N):
        series += (a * product_term(z, last, n) + b * last[n] - c * earlier[n],)
    return series, last


@triton.jit
def fourier(x: tl.tensor, table: tl.tensor, m: int, BY_X: tl.constexpr) -> tl.tuple:
    frequency = read(table + m // 2)
    sin, cos = sincos(frequency * x)
    value = tl.where(m % 2 == 0, cos, sin)
    turned = tl.where(m % 2 == 0, -sin, cos)
    for _ in tl.static_range(BY_X):
        value, turned = frequency * turned, -frequency * value
    return value, frequency * turned


@triton.jit
def rbf(x: tl.tensor, table: tl.tensor, m: int, BY_X: tl.constexpr) -> tl.tuple:
    sharpness = read(table + 2 * m + 1)
    z = (x - read(table + 2 * m)) * sharpness
    value = tl.exp(-z * z)
    slope = -2 * sharpness * (z * value)
    for n in tl.static_range(1, BY_X + 1):  # Hermite's recurrence
        value, slope = slope, -2 * sharpness * (z * slope + n * sharpness * value)
    return value, slope


@triton.jit
def profile(u: tl.tensor, SHAPE: tl.constexpr, BY_X: tl.constexpr) -> tl.tuple:
    if SHAPE == GAUSSIAN:
        value = tl.exp(-u * u)
        slope = -2 * (u * value)
        for n in tl.static_range(1, BY_X + 1):  # Hermite's recurrence
            value, slope = slope, -2 * (u * slope + n * value)
    elif SHAPE == SECH2:
        series = tanh_series(u, BY_X + 3)
        value, slope = derivative(series, BY_X + 1), derivative(series, BY_X + 2)
    elif SHAPE == QUARTIC:
        outside = u * u >= 1
        height = (tl.where(outside, 0.0, 1 - u * u), tl.where(outside, 0.0, -2 * u))
        height += (tl.where(outside, 0.0, -1.0),)
        series = (product_term(height, height, 0),)
        for n in tl.static_range(1, BY_X + 2):
            height += (tl.zeros_like(u),)
            series += (product_term(height, height, n),)
        value, slope = derivative(series, BY_X), derivative(series, BY_X + 1)
    else:
        value, slope = sincos(u)
        for _ in tl.static_range(BY_X):
            value, slope = slope, -value
    return value, slope


@triton.jit
def ridge(x: tl.tensor, term: tl.tensor, SHAPE: tl.constexpr, BY_X: tl.constexpr) -> tl.tuple:
    rate = read(term)
    value, slope = profile(rate * x + read(term + 1), SHAPE, BY_X)
    factor = read(term + 2)
    for _ in tl.static_range(BY_X):
        factor *= rate
    return factor * value, factor * rate * slope


@triton.jit
def silu(x: tl.tensor, BY_X: tl.constexpr) -> tl.tuple:
    series = silu_series(x, BY_X + 2)
    return derivative(series, BY_X), derivative(series, BY_X + 1)


@triton.jit
def begin(
    x: tl.tensor,
    table: tl.tensor,
    group: tl.tensor,
    input: tl.tensor,
    sizes: tl.tuple,
    KIND: tl.constexpr,
    VARIANT: tl.constexpr,
    BY_X: tl.constexpr,
) -> tl.tuple:
    """`group` and `input` broadcast against x. An input past the last borrows its table."""
    _, inputs, _outputs, bases, _features, table_stride = sizes
    own = table + group * table_stride
    if KIND == SPLINE:
        knots = own + tl.minimum(input, inputs - 1) * (bases + VARIANT + 1)
        fixed = locate(x, knots, bases, VARIANT, BY_X)
        moving = x
    elif KIND == POLYNOMIAL:
        fixed = tanh_series(x, BY_X + 2) if VARIANT else line(x, 1.0, BY_X + 2)
        zeros = tl.zeros_like(x)
        moving = (line(zeros + 1, 0.0, BY_X + 2), line(zeros, 0.0, BY_X + 2))
    elif KIND == RIDGE:
        fixed, moving = (x, own + tl.minimum(input, inputs - 1) * bases * 3), x
    else:
        fixed, moving = x, x
    return own, fixed, moving


@triton.jit
def advance(
    table: tl.tensor,
    fixed: tl.tuple,
    moving: tl.tuple,
    m: int,
    KIND: tl.constexpr,
    VARIANT: tl.constexpr,
    BY_X: tl.constexpr,
) -> tl.tuple:
    if KIND == SPLINE:
        place = m - fixed[0]
        value, slope = pick(fixed[1], place, VARIANT), pick(fixed[2], place, VARIANT)
    elif KIND == POLYNOMIAL:
        moving = next_polynomial(table + 3 * m, fixed, moving, BY_X + 2)
        value, slope = derivative(moving[0], BY_X), derivative(moving[0], BY_X + 1)
    elif KIND == FOURIER:
        value, slope = fourier(fixed, table, m, BY_X)
    elif KIND == RIDGE:
        value, slope = ridge(fixed[0], fixed[1] + 3 * m, VARIANT, BY_X)
    else:
        value, slope = rbf(fixed, table, m, BY_X)
    return value, slope, moving
