// Winograd's F(4, 3): four results of a kernel of three taps, from six products.
//
// Pixels and weights are each taken to six points, multiplied there, and the products are taken
// back to results. A gradient goes the other way, through the transposed matrices.
#pragma once

#include "images.h"
#include "simd.h"

namespace kanops::KANOPS_TARGET {

// The points are 0, a, -a, b, -b and infinity. These magnify rounding errors 2.9 times in each
// dimension, and the textbook's 1 and 2 do so 5.6 times.
constexpr double kA = 0.625, kA2 = kA * kA;
constexpr double kB = 1.5, kB2 = kB * kB;

// matrix[point][value] takes a line of so many values to the points.
template <int Values>
struct Transform;

template <>
struct Transform<1> {
  static constexpr int points = 1;
  static constexpr double matrix[1][1] = {{1}};
};

// clang-format off
// Each row is the polynomial that is zero at the other finite points.
template <>
struct Transform<kPatchSide> {
  static constexpr int points = kPatchSide;
  static constexpr double matrix[points][kPatchSide] = {
      {kA2 * kB2, 0,         -kA2 - kB2, 0,          1, 0},
      {0,         -kA * kB2, -kB2,       kA,         1, 0},
      {0,         kA * kB2,  -kB2,       -kA,        1, 0},
      {0,         -kB * kA2, -kA2,       kB,         1, 0},
      {0,         kB * kA2,  -kA2,       -kB,        1, 0},
      {0,         kA2 * kB2, 0,          -kA2 - kB2, 0, 1}};
};

// Each row is the powers of its point, over the value of that polynomial there.
template <>
struct Transform<kTaps> {
  static constexpr int points = kPatchSide;
  static constexpr double at_a = 2 * kA2 * (kA2 - kB2);
  static constexpr double at_b = 2 * kB2 * (kB2 - kA2);
  static constexpr double matrix[points][kTaps] = {
      {1 / (kA2 * kB2), 0,          0},
      {1 / at_a,        kA / at_a,  kA2 / at_a},
      {1 / at_a,        -kA / at_a, kA2 / at_a},
      {1 / at_b,        kB / at_b,  kB2 / at_b},
      {1 / at_b,        -kB / at_b, kB2 / at_b},
      {0,               0,          1}};
};

// Each row is the powers of its point.
template <>
struct Transform<kTileSide> {
  static constexpr int points = kPatchSide;
  static constexpr double matrix[points][kTileSide] = {
      {1, 0,   0,   0},
      {1, kA,  kA2, kA * kA2},
      {1, -kA, kA2, -kA * kA2},
      {1, kB,  kB2, kB * kB2},
      {1, -kB, kB2, -kB * kB2},
      {0, 0,   0,   1}};
};
// clang-format on

// Calls put(n, result) for each result of one line. Once unrolled, zeros and ones cost nothing.
template <int Values, bool Back, class Get, class Put>
KANOPS_INLINE void transform_line(Get get, Put put) {
  using T = Transform<Values>;
  constexpr int sources = Back ? T::points : Values;
  constexpr int targets = Back ? Values : T::points;
  Vec source[sources];
  KANOPS_EACH(s, sources) source[s] = get(s);
  KANOPS_EACH(t, targets) {
    Vec total = splat(-0.0);  // The compiler may drop the addition of this zero, and not of +0.
    KANOPS_EACH(n, sources) {
      const int s = sources - 1 - n;
      const Real factor = Back ? T::matrix[s][t] : T::matrix[t][s];
      if (factor != 0) total += factor * source[s];
    }
    put(t, total);
  }
}

// Vectors in rows and columns. Those of a transform's points are one from each plane.
struct Grid {
  Real* data;
  Index row_step, column_step;

  static Grid across_planes(Real* data, Index plane) { return {data, kPatchSide * plane, plane}; }
};

template <int Rows, int Columns, bool Back, bool Add>
KANOPS_INLINE void transform_grid(Grid from, Grid to) {
  constexpr int source_rows = Back ? Transform<Rows>::points : Rows;
  constexpr int target_columns = Back ? Columns : Transform<Columns>::points;
  Vec half[source_rows][target_columns];
  KANOPS_EACH(r, source_rows) {
    const Real* row = opaque(from.data + r * from.row_step);
    transform_line<Columns, Back>([&](int c)
                                      KANOPS_LAMBDA { return load(row + c * from.column_step); },
                                  [&](int c, Vec v) KANOPS_LAMBDA { half[r][c] = v; });
  }
  KANOPS_EACH(c, target_columns) {
    Real* column = opaque(to.data + c * to.column_step);
    transform_line<Rows, Back>([&](int r) KANOPS_LAMBDA { return half[r][c]; },
                               [&](int r, Vec v) KANOPS_LAMBDA {
                                 Real* place = column + r * to.row_step;
                                 store(place, Add ? load(place) + v : v);
                               });
  }
}

// Transforms `width` neighbouring values, a vector at a time.
template <int Side, bool Back, bool Add>
KANOPS_APART void transform(bool two_dimensional, Grid from, Grid to, Index width) {
  for (Index n = 0; n < width; n += kLanes, from.data += kLanes, to.data += kLanes) {
    if (two_dimensional) {
      transform_grid<Side, Side, Back, Add>(from, to);
    } else {
      transform_grid<1, Side, Back, Add>(from, to);
    }
  }
}

template <int Side>
void to_points(bool two_dimensional, Grid values, Grid points, Index width) {
  transform<Side, false, false>(two_dimensional, values, points, width);
}

// Patches of pixels overlap, so those are added to what is there.
template <int Side>
void from_points(bool two_dimensional, Grid points, Grid values, Index width) {
  transform<Side, true, Side == kPatchSide>(two_dimensional, points, values, width);
}

}  // namespace kanops::KANOPS_TARGET
