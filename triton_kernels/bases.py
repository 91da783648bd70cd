"""The dense bases. Each gives a tile of values and of slopes; the compiler drops the unused one.

x is (rows, columns). Column c holds input `input[c]` and is to become its basis `m[c]`.
"""

import triton
import triton.language as tl

# The first four are kanops.edges.Kind. SILU is the base branch and ONE the bias.
SPLINE = tl.constexpr(0)
POLYNOMIAL = tl.constexpr(1)
FOURIER = tl.constexpr(2)
RBF = tl.constexpr(3)
SILU = tl.constexpr(5)
ONE = tl.constexpr(6)


@triton.jit
def per_column(address: tl.tensor, live: tl.tensor) -> tl.tensor:
    return tl.load(address, live, 0.0).to(tl.float32)[None, :]


@triton.jit
def spline(x: tl.tensor, first_knot: tl.tensor, live: tl.tensor, ORDER: tl.constexpr) -> tl.tuple:
    """One B-spline by Cox-de Boor on its own ORDER + 2 knots."""
    knots = ()
    for k in tl.static_range(ORDER + 2):
        knots += (per_column(first_knot + k, live),)
    level = ()
    for k in tl.static_range(ORDER + 1):
        level += (tl.where((knots[k] <= x) & (x < knots[k + 1]), 1.0, 0.0),)
    for degree in tl.static_range(1, ORDER + 1):
        shares = ()
        for k in tl.static_range(ORDER + 2 - degree):
            width = knots[k + degree] - knots[k]
            shares += (level[k] * (1.0 / tl.where(width > 0, width, 1.0)),)
        level = ()
        for k in tl.static_range(ORDER + 1 - degree):
            level += ((x - knots[k]) * shares[k] + (knots[k + degree + 1] - x) * shares[k + 1],)
    return level[0], (shares[0] - shares[1]) * ORDER


@triton.jit
def tanh(x: tl.tensor) -> tl.tensor:
    square = x * x
    near_zero = x * (1 + square * (-1 / 3 + square * (2 / 15 - square * (17 / 315))))
    return tl.where(square < 0.02, near_zero, 2 * tl.sigmoid(2 * x) - 1)


@triton.jit
def polynomial(
    x: tl.tensor, table: tl.tensor, m: tl.tensor, bases: int, SQUASH: tl.constexpr
) -> tl.tuple:
    """Runs the recurrence, and stops each column at its own degree."""
    z = tanh(x) if SQUASH else x
    value, slope = tl.zeros_like(z) + 1, tl.zeros_like(z)
    earlier, earlier_slope = tl.zeros_like(z), tl.zeros_like(z)
    for n in range(bases):
        going = (n <= m)[None, :]
        a = tl.where(going, tl.load(table + 3 * n).to(tl.float32), 0.0)
        b = tl.where(going, tl.load(table + 3 * n + 1).to(tl.float32), 1.0)
        c = tl.where(going, tl.load(table + 3 * n + 2).to(tl.float32), 0.0)
        factor = a * z + b
        slope, earlier_slope = factor * slope + a * value - c * earlier_slope, slope
        value, earlier = factor * value - c * earlier, value
    return value, slope * (1 - z * z) if SQUASH else slope


@triton.jit
def sincos(angle: tl.tensor) -> tl.tuple:
    """Reduction and series, in registers: the library's sine keeps a stack for huge angles.

    The error stays below the spacing of float32 numbers near the angle.
    """
    turns = tl.floor(angle * 0.3183098861837907 + 0.5)
    r = angle - turns * 3.140625 - turns * 9.67502593994140625e-4 - turns * 1.509957990978376e-7
    r = tl.where(tl.abs(r) > 2, angle * 0, r)
    s = r * r
    sin = r * (
        1
        - s
        * (1 / 6)
        * (1 - s * (1 / 20) * (1 - s * (1 / 42) * (1 - s * (1 / 72) * (1 - s * (1 / 110)))))
    )
    cos = 1 - s * (1 / 2) * (
        1
        - s
        * (1 / 12)
        * (1 - s * (1 / 30) * (1 - s * (1 / 56) * (1 - s * (1 / 90) * (1 - s * (1 / 132)))))
    )
    sign = 1 - 2 * (turns - 2 * tl.floor(turns * 0.5))
    return sign * sin, sign * cos


@triton.jit
def fourier(x: tl.tensor, table: tl.tensor, m: tl.tensor, live: tl.tensor) -> tl.tuple:
    frequency = per_column(table + m // 2, live)
    sin, cos = sincos(frequency * x)
    even = (m % 2 == 0)[None, :]
    return tl.where(even, cos, sin), frequency * tl.where(even, -sin, cos)


@triton.jit
def rbf(x: tl.tensor, table: tl.tensor, m: tl.tensor, live: tl.tensor) -> tl.tuple:
    sharpness = per_column(table + 2 * m + 1, live)
    z = (x - per_column(table + 2 * m, live)) * sharpness
    value = tl.exp(-z * z)
    return value, -2 * sharpness * z * value


@triton.jit
def expand(
    x: tl.tensor,
    table: tl.tensor,
    input: tl.tensor,
    m: tl.tensor,
    live: tl.tensor,
    bases: int,
    KIND: tl.constexpr,
    VARIANT: tl.constexpr,
) -> tl.tuple:
    """`input` counts through the groups. Columns that are not `live` read no table."""
    x = x.to(tl.float32)
    if KIND == SPLINE:
        value, slope = spline(x, table + input * (bases + VARIANT + 1) + m, live, VARIANT)
    elif KIND == POLYNOMIAL:
        value, slope = polynomial(x, table, m, bases, VARIANT)
    elif KIND == FOURIER:
        value, slope = fourier(x, table, m, live)
    elif KIND == RBF:
        value, slope = rbf(x, table, m, live)
    elif KIND == SILU:
        gate = tl.sigmoid(x)
        value, slope = x * gate, gate * (1 + x * (1 - gate))
    else:
        value, slope = tl.zeros_like(x) + 1, tl.zeros_like(x)
    return value, slope
