// Derivatives of any order of the mother wavelets.
#pragma once

#include "wavelet_functions.h"

namespace kanops::KANOPS_TARGET {

// Each of these fills to[0..top] with a function and its derivatives at u.

// (d/du)^(n + skip) of a bell, by Hermite's recurrence.
inline void bell_derivatives(Vec u, int skip, Real factor, int top, Vec* to) {
  Vec current = factor * decay(u * u, 0.5);
  Vec earlier{};
  for (int n = 0; n <= top + skip; ++n) {
    if (n >= skip) to[n - skip] = current;
    earlier = std::exchange(current, -u * current - Real(n) * earlier);
  }
}

// The real part of h = exp(5iu - u^2 / 2), for which h' = (5i - u) h.
inline void morlet_derivatives(Vec u, int top, Vec* to) {
  const Vec bell = decay(u * u, 0.5);
  const SinCos wave = sincos_near(keep(bell != 0, 5 * u));
  Vec real = wave.cos * bell;
  Vec imaginary = wave.sin * bell;
  Vec real_before{};
  Vec imaginary_before{};
  for (int n = 0; n <= top; ++n) {
    to[n] = real;
    const Vec next = -u * imaginary + 5 * real - Real(n) * imaginary_before;
    real_before = std::exchange(real, -u * real - 5 * imaginary - Real(n) * real_before);
    imaginary_before = std::exchange(imaginary, next);
  }
}

inline void meyer_derivatives(Vec u, int top, Vec* to) {
  const Vec v = at_most(absolute(u), 1);
  const Vec t = at_least(2 * v - 1, 0);
  // The derivatives by v of the taper's angle, a polynomial of degree 7.
  Vec angle[8];
  Real terms[8] = {0, 0, 0, 0, 35, -84, 70, -20};
  for (int n = 0; n < 8; ++n) {
    angle[n] = Vec{};
    for (int p = 7; p >= 0; --p) angle[n] = angle[n] * t + terms[p] * Real(kPi / 2);
    angle[n] = keep(~(v < Real(0.5)), angle[n]);
    for (int p = 0; p < 8; ++p) terms[p] = p < 7 ? 2 * (p + 1) * terms[p + 1] : 0;
  }
  SinCos taper[kMaxDerivative + 1] = {sincos_small(angle[0])};
  const SinCos wave = sincos_near(v * Real(kPi));
  for (int n = 0; n <= top; ++n) {
    for (int j = 0; j < n && j < 7; ++j) {
      const Vec slope = binomial(n - 1, j) * angle[j + 1];
      taper[n].sin += slope * taper[n - 1 - j].cos;
      taper[n].cos -= slope * taper[n - 1 - j].sin;
    }
    Vec total{};
    Real rate = 1;
    for (int j = 0; j <= n; ++j, rate *= Real(kPi))
      total += binomial(n, j) * rate * turned_sine(wave, j) * taper[n - j].cos;
    if (n % 2) total = u < 0 ? -total : total;
    to[n] = keep(~(v >= 1) & (u != 0), total);
  }
}

// From u f = sin u follows u f[n] + n f[n - 1] = sin[n]. That loses digits where |u| is below n, so
// there the series takes over: f[n] is the sum over j of u^j / j! * cos((n + j) pi / 2) / (n + j +
// 1).
inline void shannon_derivatives(Vec u, int top, Vec* to) {
  const SinCos wave = sincos(u);
  const Vec inverse = 1 / u;
  Vec far{};
  for (int n = 0; n <= top; ++n) {
    const Mask near = absolute(u) < 1 + Real(n) / 3;
    far = (turned_sine(wave, n) - Real(n) * far) * inverse;
    const Vec small = keep(near, u);
    const Vec square = small * small;
    Vec term = n % 2 ? small : splat(1);
    Vec series{};
    for (int j = n % 2; j < (kSingle ? 12 : 20) + 2 * n; j += 2) {
      series += term * (Real((n + j) & 2 ? -1 : 1) / (n + j + 1));
      term *= square * (Real(1) / ((j + 1) * (j + 2)));
    }
    to[n] = far = near ? series : far;
  }
}

inline void wavelet_derivatives(Wavelet wavelet, Vec u, int top, Vec* to) {
  switch (wavelet) {
    case Wavelet::mexican_hat:
      return bell_derivatives(u, 2, kHatNorm, top, to);
    case Wavelet::dog:
      return bell_derivatives(u, 1, 1, top, to);
    case Wavelet::morlet:
      return morlet_derivatives(u, top, to);
    case Wavelet::meyer:
      return meyer_derivatives(u, top, to);
    case Wavelet::shannon:
      return shannon_derivatives(u, top, to);
  }
}

// An edge's derivative by x and by its scale s is s^-(by_x + by_scale) times this function of u:
// a sum of the moments u^j psi[by_x + j](u).
class WaveletDerivative {
 public:
  static constexpr bool kDerived = true;

  WaveletDerivative(Wavelet wavelet, int by_x, int by_scale)
      : wavelet_(wavelet), by_x_(by_x), by_scale_(by_scale) {
    for (int k = 0; k < by_scale; ++k) {
      for (int j = k + 1; j >= 0; --j)
        share_[j] = -(by_x + k + j) * share_[j] - (j ? share_[j - 1] : 0);
    }
  }

  __attribute__((noinline)) Psi operator()(Vec u) const {
    Vec psi[kMaxDerivative + 1];
    wavelet_derivatives(wavelet_, u, by_x_ + by_scale_ + 1, psi);
    Psi result{};
    for (int j = by_scale_; j >= 0; --j) {
      const Real slope_share = share_[j] + (j + 1) * share_[j + 1];
      const bool first = j == by_scale_;
      result.value = share_[j] * psi[by_x_ + j] + (first ? Vec{} : result.value * u);
      result.slope = slope_share * psi[by_x_ + j + 1] + (first ? Vec{} : result.slope * u);
    }
    return result;
  }

 private:
  const Wavelet wavelet_;
  const int by_x_, by_scale_;
  Real share_[kMaxDerivative + 1] = {1};
};

}  // namespace kanops::KANOPS_TARGET
