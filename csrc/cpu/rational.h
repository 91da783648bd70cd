// One pass over a group-rational activation. kanops/reference/rational.py has its formula.
#pragma once

#include "../common/layer.h"

namespace kanops {

constexpr int kNumeratorTerms = 6;
constexpr int kRationalTerms = 10;  // The denominator has four, after its constant 1.

template <class T>
struct Rational {
  Index rows, width, groups;  // `groups` divides `width`.
  bool is_signed;             // whether the denominator has x in place of |x|
  const T* coefficients;      // (groups, kRationalTerms): the numerator's, then the denominator's
  const T* x;                 // (rows, width)
  const T* dy;                // (rows, width), or null going forward
  T* result;                  // (rows, width): y or dx. It may be dy itself.
  T* gradient;                // of the coefficients, going backward
};

// A pass as it arrives from Python: the fields above, with addresses as integers.
using PackedRational = std::array<Index, 9>;

template <class T>
Rational<T> rational_from(const PackedRational& packed) {
  const auto real = [&](int n) { return reinterpret_cast<T*>(packed[n]); };
  return {packed[0], packed[1], packed[2], packed[3] != 0, real(4),
          real(5),   real(6),   real(7),   real(8)};
}

}  // namespace kanops
