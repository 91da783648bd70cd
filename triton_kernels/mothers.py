"""The mother wavelets. Each gives a tuple of its first N derivatives, from the 0th."""

import triton
import triton.language as tl

from .series import derivative, line, product_term, sincos, sincos_series

PI = tl.constexpr(3.141592653589793)


@triton.jit
def of_gaussian(u: tl.tensor, size: float, FIRST: tl.constexpr, N: tl.constexpr) -> tl.tuple:
    value = size * tl.exp(-0.5 * u * u)
    earlier, found = tl.zeros_like(u), ()
    for n in tl.static_range(FIRST + N):
        if n >= FIRST:
            found += (value,)
        value, earlier = -u * value - n * earlier if n else -u * value, value
    return found


@triton.jit
def morlet(u: tl.tensor, N: tl.constexpr) -> tl.tuple:
    """The real part of exp(5iu - u^2 / 2), by Hermite's recurrence."""
    sin, cos = sincos(5 * u)
    bell = tl.exp(-0.5 * u * u)
    real, imaginary = (cos * bell,), (sin * bell,)
    for n in tl.static_range(N - 1):
        a, b = -u * real[n] - 5 * imaginary[n], 5 * real[n] - u * imaginary[n]
        if n > 0:
            a, b = a - n * real[n - 1], b - n * imaginary[n - 1]
        real += (a,)
        imaginary += (b,)
    return real


@triton.jit
def times_line(
    series: tl.tuple, t: tl.tensor, rate: tl.tensor, plus: float, N: tl.constexpr
) -> tl.tuple:
    found = (series[0] * t + plus,)
    for n in tl.static_range(1, N):
        found += (series[n] * t + series[n - 1] * rate,)
    return found


@triton.jit
def meyer(u: tl.tensor, N: tl.constexpr) -> tl.tuple:
    outside = tl.abs(u) >= 1
    v, sign = tl.where(outside, 1.0, tl.abs(u)), tl.where(u == 0, 0.0, tl.where(u < 0, -1.0, 1.0))
    t, rate = tl.maximum(2 * v - 1, 0.0), tl.where(v >= 0.5, 2 * sign, 0.0)
    ramp = line((35 - 10 * t) * PI, rate * -10 * PI, N)
    ramp = times_line(times_line(ramp, t, rate, -42 * PI, N), t, rate, 17.5 * PI, N)
    for _ in tl.static_range(4):
        ramp = times_line(ramp, t, rate, 0.0, N)
    wave, taper = sincos_series(line(v * PI, sign * PI, N), N)[0], sincos_series(ramp, N)[1]
    series, found = (), ()
    for n in tl.static_range(N):
        series += (product_term(wave, taper, n),)
        found += (tl.where(outside, 0.0, derivative(series, n)),)
    return found


@triton.jit
def shannon(u: tl.tensor, N: tl.constexpr) -> tl.tuple:
    """Near zero the quotient's recurrence cancels, and the more so the higher the order."""
    near = tl.abs(u) < (2.0 if N > 2 else 0.5)
    small, inverse = tl.where(near, u, 0.0), 1 / tl.where(near, 1.0, u)
    powers = (tl.zeros_like(u) + 1,)
    for j in tl.static_range(1, 16 if N > 2 else 8):
        powers += (powers[j - 1] * small * (1 / j),)
    wave, turned = sincos(u)
    far, found = tl.zeros_like(u), ()
    for n in tl.static_range(N):
        far = (wave - n * far) * inverse
        wave, turned = turned, -wave
        series = tl.zeros_like(u)
        for j in tl.static_range(n % 2, 16 if N > 2 else 8, 2):
            series += powers[j] * ((1 - (j + n) % 4) / (j + n + 1))
        found += (tl.where(near, series, far),)
    return found


@triton.jit
def mother(
    u: tl.tensor, VARIANT: tl.constexpr, BY_X: tl.constexpr, BY_SCALE: tl.constexpr
) -> tl.tuple:
    """g(u) and its slope, where that derivative of psi((x - shift) / scale) is g(u) / scale^order.

    The variants are in the order of kanops.edges.WAVELETS.
    """
    N: tl.constexpr = BY_X + BY_SCALE + 2
    if VARIANT == 0:
        psi = of_gaussian(u, 0.8673250705840775, 2, N)
    elif VARIANT == 1:
        psi = morlet(u, N)
    elif VARIANT == 2:
        psi = of_gaussian(u, 1.0, 1, N)
    elif VARIANT == 3:
        psi = meyer(u, N)
    else:
        psi = shannon(u, N)
    g = ()
    for k in tl.static_range(BY_X, N):
        g += (psi[k],)
    for step in tl.static_range(BY_SCALE):
        raised = ()
        for k in tl.static_range(BY_SCALE + 1 - step):
            raised += (-(BY_X + step + k) * g[k] - u * g[k + 1],)
        g = raised
    return g
