"""The mother wavelets. Each gives a tuple of its first N derivatives, from the 0th."""

import triton
import triton.language as tl

from .series import derivative, line, product_term, sincos, sincos_series

PI = tl.constexpr(3.141592653589793)

# These index kanops.bases.WAVELETS.
MEXICAN_HAT = tl.constexpr(0)
MORLET = tl.constexpr(1)
DOG = tl.constexpr(2)
MEYER = tl.constexpr(3)

# This is 2 / (sqrt(3) * pi ** 0.25), which gives the Mexican hat unit energy.
MEXICAN_HAT_HEIGHT = tl.constexpr(0.8673250705840775)
MORLET_FREQUENCY = tl.constexpr(5)


@triton.jit
def gaussian_derivatives(
    u: tl.tensor, size: float, FIRST: tl.constexpr, N: tl.constexpr
) -> tl.tuple:
    value = size * tl.exp(-0.5 * u * u)
    earlier, found = tl.zeros_like(u), ()
    for n in tl.static_range(FIRST + N):
        if n >= FIRST:
            found += (value,)
        following = -u * value
        if n > 0:
            following -= n * earlier
        value, earlier = following, value
    return found


@triton.jit
def morlet(u: tl.tensor, N: tl.constexpr) -> tl.tuple:
    """The real part of exp(5iu - u^2 / 2), by Hermite's recurrence."""
    sin, cos = sincos(u * MORLET_FREQUENCY)
    bell = tl.exp(-0.5 * u * u)
    real, imaginary = (cos * bell,), (sin * bell,)
    for n in tl.static_range(N - 1):
        a = -u * real[n] - imaginary[n] * MORLET_FREQUENCY
        b = real[n] * MORLET_FREQUENCY - u * imaginary[n]
        if n > 0:
            a -= n * real[n - 1]
            b -= n * imaginary[n - 1]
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
    """The ramp is pi / 2 times Meyer's polynomial t^4 (35 - 84 t + 70 t^2 - 20 t^3)."""
    outside = tl.abs(u) >= 1
    v = tl.where(outside, 1.0, tl.abs(u))
    sign = tl.where(u == 0, 0.0, tl.where(u < 0, -1.0, 1.0))
    t = tl.maximum(2 * v - 1, 0.0)
    rate = tl.where(v >= 0.5, 2 * sign, 0.0)
    ramp = line((35 - 10 * t) * PI, rate * -10 * PI, N)
    ramp = times_line(ramp, t, rate, -42 * PI, N)
    ramp = times_line(ramp, t, rate, 17.5 * PI, N)
    for _ in tl.static_range(4):
        ramp = times_line(ramp, t, rate, 0.0, N)
    wave = sincos_series(line(v * PI, sign * PI, N), N)[0]
    taper = sincos_series(ramp, N)[1]
    series, found = (), ()
    for n in tl.static_range(N):
        series += (product_term(wave, taper, n),)
        found += (tl.where(outside, 0.0, derivative(series, n)),)
    return found


@triton.jit
def shannon(u: tl.tensor, N: tl.constexpr) -> tl.tuple:
    """Near zero the quotient's recurrence cancels, and the more so the higher the order.

    Within REACH of zero, TERMS of the Taylor series take its place. They reach float32's precision.
    """
    REACH: tl.constexpr = 2.0 if N > 2 else 0.5
    TERMS: tl.constexpr = 16 if N > 2 else 8
    near = tl.abs(u) < REACH
    small = tl.where(near, u, 0.0)
    inverse = 1 / tl.where(near, 1.0, u)
    powers = (tl.zeros_like(u) + 1,)
    for j in tl.static_range(1, TERMS):
        powers += (powers[j - 1] * small * (1 / j),)
    wave, turned = sincos(u)
    far, found = tl.zeros_like(u), ()
    for n in tl.static_range(N):
        far = (wave - n * far) * inverse
        wave, turned = turned, -wave
        series = tl.zeros_like(u)
        for j in tl.static_range(n % 2, TERMS, 2):
            series += powers[j] * ((1 - (j + n) % 4) / (j + n + 1))
        found += (tl.where(near, series, far),)
    return found


@triton.jit
def wavelet_and_slope(
    u: tl.tensor, VARIANT: tl.constexpr, BY_X: tl.constexpr, BY_SCALE: tl.constexpr
) -> tl.tuple:
    """g(u) and its slope: that derivative of psi((x - shift) / scale) is g(u) / scale^order."""
    N: tl.constexpr = BY_X + BY_SCALE + 2
    if VARIANT == MEXICAN_HAT:
        psi = gaussian_derivatives(u, MEXICAN_HAT_HEIGHT, 2, N)
    elif VARIANT == MORLET:
        psi = morlet(u, N)
    elif VARIANT == DOG:
        psi = gaussian_derivatives(u, 1.0, 1, N)
    elif VARIANT == MEYER:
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
