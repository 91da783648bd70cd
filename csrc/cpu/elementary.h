// Vector exp, tanh, sin and cos: a range reduction, then a series cut at the dtype's precision.
#pragma once

#include <cmath>

#include "simd.h"

namespace kanops::KANOPS_TARGET {

constexpr double kPi = 3.14159265358979323846;
constexpr double kLn2 = 0.69314718055994530942;
constexpr Real kLog2E = 1 / kLn2;

// Adding this rounds to an integer and leaves that integer in the low bits.
constexpr Real kRounder = kSingle ? 0x1.8p23 : 0x1.8p52;

constexpr double taylor_term(double x, int n) { return n == 0 ? 1 : taylor_term(x, n - 1) * x / n; }

// The sum over n = N..Last of ln(2)^n / n! * f^(n - N), two terms at a time: these kernels wait on
// the length of this chain, not on the number of its operations.
template <int N, int Last>
KANOPS_INLINE Vec exp2_series(Vec f, Vec square) {
  constexpr Real term = taylor_term(kLn2, N);
  constexpr Real next = taylor_term(kLn2, N + 1);
  if constexpr (N + 1 >= Last)
    return f * next + term;
  else
    return exp2_series<N + 2, Last>(f, square) * square + (f * next + term);
}

// exp(-x * rate) = power * (1 + f * series), for x from 0. Underflow gives 0.
struct Decay {
  Vec power, f, series;

  KANOPS_INLINE Decay(Vec x, Real rate) {
    constexpr int bias = kSingle ? 127 : 1023;
    constexpr int mantissa = kSingle ? 23 : 52;
    const Real to_exponent = -rate * kLog2E;
    x = at_most(x, -bias / to_exponent);
    const Vec rounded = x * to_exponent + (kRounder + bias);
    f = x * to_exponent + ((kRounder + bias) - rounded);
    power = (Vec)((Bits)rounded << mantissa);
    series = exp2_series<1, kSingle ? 6 : 14>(f, f * f);
  }
  KANOPS_INLINE Vec minus_one() const { return power * f * series + (power - 1); }
};

// c[0] + c[1] x + c[2] x^2 + ...
template <class... Rest>
KANOPS_INLINE Vec horner(Vec x, Real first, Rest... rest) {
  if constexpr (sizeof...(rest) == 0)
    return splat(first);
  else
    return horner(x, rest...) * x + first;
}

// exp(-x * rate), for x from 0. The float series are minimax fits, within 1e-7 of 2^f.
KANOPS_INLINE Vec decay(Vec x, Real rate) {
#if defined(__AVX512DQ__) && KANOPS_VECTOR_BYTES == 64
  if constexpr (kSingle) {
    const auto exponent = (__m512)(x * (-rate * kLog2E));
    const auto f = (Vec)_mm512_reduce_ps(exponent, _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC);
    const Vec series = horner(f, 1, .693151312, .240164449, .0557999158, .009017027, .00186713146);
    return (Vec)_mm512_scalef_ps((__m512)series, exponent);
  }
#endif
  const Decay e(x, rate);
  if constexpr (!kSingle) return e.power * e.f * e.series + e.power;
  return e.power * horner(e.f, 1, .693146978, .240222421, .0555073373, .00967151257, .00132647329);
}

KANOPS_INLINE Vec sigmoid(Vec x) {
  const Vec small = decay(absolute(x), 1);
  return (x < 0 ? small : splat(1)) * reciprocal(1 + small);
}

constexpr Real binomial(int n, int k) {
  double count = 1;
  for (int i = 0; i < k; ++i) count = count * (n - i) / (i + 1);
  return count;
}

constexpr Real power(Real x, int n) {
  Real product = 1;
  for (int i = 0; i < n; ++i) product *= x;
  return product;
}

// to[0..order] = y and its derivatives, given that y' = a constant + linear * y - y^2.
KANOPS_INLINE void riccati_derivatives(Vec y, Vec slope, Real linear, int order, Vec* to) {
  to[0] = y;
  to[1] = slope;
  for (int n = 1; n < order; ++n) {
    to[n + 1] = (linear - 2 * y) * to[n];
    for (int i = 1; i < n; ++i) to[n + 1] -= binomial(n, i) * to[i] * to[n - i];
  }
}

__attribute__((noinline)) inline Vec high_silu_derivative(Vec x, Vec gate, int order) {
  Vec gates[kMaxDerivative + 1];
  riccati_derivatives(gate, gate * (1 - gate), 1, order, gates);
  return x * gates[order] + Real(order) * gates[order - 1];
}

// `gate` is sigmoid(x).
KANOPS_INLINE Vec silu_derivative(Vec x, Vec gate, int order) {
  if (order == 0) return x * gate;
  const Vec slope = gate * (1 - gate);
  const Vec bend = 1 - 2 * gate;
  if (order == 1) return x * slope + gate;
  if (order == 2) return slope * (x * bend + 2);
  if (order == 3) return slope * (x * (1 - 6 * slope) + 3 * bend);
  return high_silu_derivative(x, gate, order);
}

KANOPS_INLINE Vec silu_derivative(Vec x, int order) {
  return silu_derivative(x, sigmoid(x), order);
}
KANOPS_INLINE Vec silu(Vec x) { return x * sigmoid(x); }

KANOPS_INLINE Vec tanh(Vec x) {
  const Vec e = Decay(absolute(x), 2).minus_one();
  const Vec magnitude = -e * reciprocal(e + 2);
  return x < 0 ? -magnitude : magnitude;
}

// 1/N! - square/(N+2)! + square^2/(N+4)! - ..., up to Last!.
template <int N, int Last>
KANOPS_INLINE Vec alternating_series(Vec square) {
  constexpr Real term = taylor_term(1, N);
  if constexpr (N + 2 > Last)
    return splat(term);
  else
    return term - alternating_series<N + 2, Last>(square) * square;
}

struct SinCos {
  Vec sin, cos;
};

__attribute__((noinline)) inline SinCos sincos_by_lane(Vec x, Mask wanted, SinCos result) {
  for (int l = 0; l < kLanes; ++l) {
    if (wanted[l]) {
      result.sin[l] = std::sin(double(x[l]));
      result.cos[l] = std::cos(double(x[l]));
    }
  }
  return result;
}

// The n-th derivative of the sine, from its value and its cosine.
KANOPS_INLINE Vec turned_sine(const SinCos& wave, int n) {
  const Vec value = n % 2 ? wave.cos : wave.sin;
  return n & 2 ? -value : value;
}

// Exact to rounding for |x| < kNearAngle.
constexpr Real kNearAngle = kSingle ? 4096 : 1e6;

// For |x| up to pi / 2. The float series are minimax fits, within 6e-8.
KANOPS_INLINE SinCos sincos_small(Vec x) {
  const Vec square = x * x;
  if constexpr (!kSingle)
    return {x * alternating_series<1, 21>(square), alternating_series<0, 20>(square)};
  return {x * horner(square, 1, -.166666595, .00833306462, -.000198094753, 2.60548227e-6),
          horner(square, 1, -.499999318, .0416639736, -.00138557979, 2.31912703e-5)};
}

// By half turns, so that a caller who wants only one of the two pays for one series.
KANOPS_INLINE SinCos sincos_near(Vec x) {
  // pi in three parts. The first two are short, so their products with `turns` are exact.
  constexpr Real high = kSingle ? 0x1.92p1 : 0x1.921fb544p1;
  constexpr Real middle = kSingle ? 0x1.fb4p-11 : 0x1.0b4611a6p-33;
  constexpr Real low = kSingle ? 0x1.4442d2p-23 : 0x1.3198a2e037073p-68;
  const Vec rounded = x * Real(1 / kPi) + kRounder;
  const Vec turns = rounded - kRounder;
  const SinCos wave = sincos_small(((x - turns * high) - turns * middle) - turns * low);
  const Bits sign = (Bits)rounded << (8 * sizeof(Real) - 1);
  return {(Vec)((Bits)wave.sin ^ sign), (Vec)((Bits)wave.cos ^ sign)};
}

KANOPS_INLINE SinCos sincos(Vec x) {
  const Mask far = absolute(x) >= kNearAngle;
  if (__builtin_expect(any(far), 0)) return sincos_by_lane(x, far, sincos_near(x));
  return sincos_near(x);
}

}  // namespace kanops::KANOPS_TARGET
