// The mother wavelets and their slopes.
#pragma once

#include "elementary.h"

namespace kanops::KANOPS_TARGET {

constexpr Real kHatNorm = 0.86732507058407751832;  // 2 / (sqrt(3) pi^(1/4))

// Below this u^2, the slope of sin(u) / u loses more to cancelling than its series leaves out.
constexpr Real kSincSeriesReach = kSingle ? 0.1 : 5e-4;

// The wavelet and its slope, both to be multiplied by the envelope.
struct Psi {
  Vec value, slope, envelope = splat(1);
};

// The forward pass leaves `slope` unused, and the compiler drops it.
// With `Near`, the caller has seen that |u| < kNearAngle.
template <Wavelet W, bool Near = false>
KANOPS_INLINE Psi evaluate_wavelet(Vec u) {
  const Vec square = u * u;
  if constexpr (W == Wavelet::mexican_hat) {
    // Held, or the cube of a large u would overflow before the bell could cancel it.
    const Vec slope = (3 * kHatNorm - at_most(square, 1e4) * kHatNorm) * u;
    return {square * kHatNorm - kHatNorm, slope, decay(square, 0.5)};
  } else if constexpr (W == Wavelet::dog) {
    return {-u, square - 1, decay(square, 0.5)};
  } else if constexpr (W == Wavelet::morlet) {
    const Vec bell = decay(square, 0.5);
    const SinCos wave = sincos_near(keep(bell != 0, 5 * u));
    return {wave.cos, -5 * wave.sin - u * wave.cos, bell};
  } else if constexpr (W == Wavelet::meyer) {
    const Vec v = at_most(absolute(u), 1);
    const Vec t = at_least(2 * v - 1, 0);
    const Vec hump = t * (1 - t);
    const Vec ramp = t * t * (t * t) * (35 + t * (-84 + t * (70 - 20 * t)));
    const SinCos turned = sincos_small(Real(kPi / 2) - v * Real(kPi));
    const SinCos wave{turned.cos, turned.sin};
    const SinCos taper = sincos_small(ramp * Real(kPi / 2));
    const Vec slope =
        Real(kPi) * (wave.cos * taper.cos - wave.sin * taper.sin * (140 * hump * hump * hump));
    const Mask live = ~(v >= 1);
    return {keep(live, wave.sin * taper.cos), keep(live & (u != 0), u < 0 ? -slope : slope)};
  } else {
    // Near zero the slope of sin(u) / u cancels, so its series takes over.
    const SinCos wave = Near ? sincos_near(u) : sincos(u);
    const Vec inverse = Near ? reciprocal(u) : 1 / u;
    const Vec value = square < Real(1e-20) ? splat(1) : wave.sin * inverse;
    const Vec series = u * (Real(-1. / 3) + square * (Real(1. / 30) - square * Real(1. / 840)));
    return {value, square < kSincSeriesReach ? series : (wave.cos - value) * inverse};
  }
}

template <Wavelet W, bool Near>
struct WaveletFunction {
  static constexpr bool kDerived = false;
  KANOPS_INLINE Psi operator()(Vec u) const { return evaluate_wavelet<W, Near>(u); }
};

template <class Body>
KANOPS_INLINE void with_wavelet(Index variant, Body body) {
  with_constant<5>(variant + 1,
                   [&](auto n) { body(std::integral_constant<Wavelet, Wavelet(n - 1)>{}); });
}

}  // namespace kanops::KANOPS_TARGET
