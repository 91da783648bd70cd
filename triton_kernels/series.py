"""Elementary functions, and their Taylor series as tuples of N coefficients."""

import triton
import triton.language as tl

# Below this x^2, tanh's form by the sigmoid cancels, and four terms of its series are exact.
TANH_SERIES_REACH = tl.constexpr(0.02)

INVERSE_PI = tl.constexpr(0.3183098861837907)

# Pi in three parts, after Cody and Waite. Multiples of the first two are exact.
PI_HIGH = tl.constexpr(3.140625)
PI_MIDDLE = tl.constexpr(9.67502593994140625e-4)
PI_LOW = tl.constexpr(1.509957990978376e-7)


@triton.jit
def tanh(x: tl.tensor) -> tl.tensor:
    square = x * x
    near_zero = x * (1 + square * (-1 / 3 + square * (2 / 15 - square * (17 / 315))))
    return tl.where(square < TANH_SERIES_REACH, near_zero, 2 * tl.sigmoid(2 * x) - 1)


@triton.jit
def sincos(angle: tl.tensor) -> tl.tuple:
    """Reduction and series, in registers: the library's sine keeps a stack for huge angles.

    The error stays below the spacing of float32 numbers near the angle.
    """
    turns = tl.floor(angle * INVERSE_PI + 0.5)
    r = angle - turns * PI_HIGH - turns * PI_MIDDLE - turns * PI_LOW
    # A remainder far beyond pi / 2 means that the angle had no digits below a turn.
    r = tl.where(tl.abs(r) > 2, angle * 0, r)
    square = r * r
    sin = 1 - square * (1 / (10 * 11))
    cos = 1 - square * (1 / (11 * 12))
    for n in tl.static_range(8, 0, -2):
        sin = 1 - square * (1 / (n * (n + 1))) * sin
    for n in tl.static_range(10, 0, -2):
        cos = 1 - square * (1 / (n * (n - 1))) * cos
    sign = 1 - 2 * (turns - 2 * tl.floor(turns * 0.5))
    return sign * r * sin, sign * cos


@triton.jit
def derivative(series: tl.tuple, N: tl.constexpr) -> tl.tensor:
    value = series[N]
    for n in tl.static_range(2, N + 1):
        value *= n
    return value


@triton.jit
def product_term(a: tl.tuple, b: tl.tuple, N: tl.constexpr) -> tl.tensor:
    total = a[0] * b[N]
    for j in tl.static_range(1, N + 1):
        total += a[j] * b[N - j]
    return total


@triton.jit
def line(value: tl.tensor, slope: tl.tensor, N: tl.constexpr) -> tl.tuple:
    series = (value, tl.zeros_like(value) + slope)
    for _ in tl.static_range(2, N):
        series += (tl.zeros_like(value),)
    return series


@triton.jit
def tanh_series(x: tl.tensor, N: tl.constexpr) -> tl.tuple:
    z = tanh(x)
    series = (z, 1 - z * z)
    for n in tl.static_range(2, N):
        series += (product_term(series, series, n - 1) * (-1 / n),)
    return series


@triton.jit
def silu_series(x: tl.tensor, N: tl.constexpr) -> tl.tuple:
    gate = (tl.sigmoid(x),)
    series = (x * gate[0],)
    for n in tl.static_range(1, N):
        gate += ((gate[n - 1] - product_term(gate, gate, n - 1)) * (1 / n),)
        series += (x * gate[n] + gate[n - 1],)
    return series


@triton.jit
def sincos_series(angle: tl.tuple, N: tl.constexpr) -> tl.tuple:
    first = sincos(angle[0])
    sin, cos, rate = (first[0],), (first[1],), ()
    for n in tl.static_range(1, N):
        rate += (angle[n] * n,)
        sin += (product_term(rate, cos, n - 1) * (1 / n),)
        cos += (product_term(rate, sin, n - 1) * (-1 / n),)
    return sin, cos
