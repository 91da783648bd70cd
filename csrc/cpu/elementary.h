// Vector exp, tanh, sin and cos: a range reduction, then a Taylor series cut at the dtype's
// precision.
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
  constexpr Real term = taylor_term(kLn2, N), next = taylor_term(kLn2, N + 1);
  if constexpr (N + 1 >= Last)
    return f * next + term;
  else
    return exp2_series<N + 2, Last>(f, square) * square + (f * next + term);
}

// exp(-x * rate) = power * (1 + f * series), for x from 0. Underflow gives 0.
struct Decay {
  Vec power, f, series;

  KANOPS_INLINE Decay(Vec x, Real rate) {
    constexpr int bias = kSingle ? 127 : 1023, mantissa = kSingle ? 23 : 52;
    const Real to_exponent = -rate * kLog2E;
    x = at_most(x, -bias / to_exponent);
    const Vec rounded = x * to_exponent + (kRounder + bias);
    f = x * to_exponent + ((kRounder + bias) - rounded);
    power = (Vec)((Bits)rounded << mantissa);
    series = exp2_series<1, kSingle ? 6 : 14>(f, f * f);
  }
  KANOPS_INLINE Vec minus_one() const { return power * f * series + (power - 1); }
};

KANOPS_INLINE Vec decay(Vec x, Real rate) {
  const Decay e(x, rate);
  return e.power * e.f * e.series + e.power;
}

KANOPS_INLINE Vec sigmoid(Vec x) {
  const Vec small = decay(absolute(x), 1);
  return (x < 0 ? small : splat(1)) / (1 + small);
}

KANOPS_INLINE Vec silu(Vec x) { return x * sigmoid(x); }

KANOPS_INLINE Vec silu_slope(Vec x) {
  const Vec s = sigmoid(x);
  return s * (1 + x * (1 - s));
}

KANOPS_INLINE Vec tanh(Vec x) {
  const Vec e = Decay(absolute(x), 2).minus_one();
  const Vec magnitude = -e / (e + 2);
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
    if (wanted[l]) result.sin[l] = std::sin(double(x[l])), result.cos[l] = std::cos(double(x[l]));
  }
  return result;
}

// Exact to rounding for |x| < kNearAngle.
constexpr Real kNearAngle = kSingle ? 4096 : 1e6;

KANOPS_INLINE SinCos sincos_near(Vec x) {
  // pi/2 in three parts. The first two are short, so their products with `turns` are exact.
  constexpr Real high = kSingle ? 0x1.92p0 : 0x1.921fb544p0;
  constexpr Real middle = kSingle ? 0x1.fb4p-12 : 0x1.0b4611a6p-34;
  constexpr Real low = kSingle ? 0x1.4442d2p-24 : 0x1.3198a2e037073p-69;
  const Vec rounded = x * Real(2 / kPi) + kRounder;
  const Vec turns = rounded - kRounder;
  const Vec r = ((x - turns * high) - turns * middle) - turns * low;
  const Vec s = r * alternating_series<1, kSingle ? 9 : 17>(r * r);
  const Vec c = alternating_series<0, kSingle ? 8 : 16>(r * r);
  const Bits quadrant = (Bits)rounded;
  const Mask odd = (Mask)((quadrant & 1) != 0);
  constexpr int to_sign = 8 * sizeof(Real) - 2;
  return {(Vec)((Bits)(odd ? c : s) ^ ((quadrant & 2) << to_sign)),
          (Vec)((Bits)(odd ? s : c) ^ (((quadrant + 1) & 2) << to_sign))};
}

KANOPS_INLINE SinCos sincos(Vec x) {
  const Mask far = absolute(x) >= kNearAngle;
  if (__builtin_expect(any(far), 0)) return sincos_by_lane(x, far, sincos_near(x));
  return sincos_near(x);
}

}  // namespace kanops::KANOPS_TARGET
