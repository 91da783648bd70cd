// The matrix product at one point of the transform. Its operands are a few KB each.
#pragma once

#include "runtime.h"
#include "simd.h"

namespace kanops::KANOPS_TARGET {

constexpr Index kLineValues = 64 / sizeof(Real);  // in a cache line

constexpr Index whole_vectors(Index values) { return ceil_div(values, kLanes) * kLanes; }

// A matrix for each point of the transform, with rows of whole vectors.
struct Planes {
  Real* data;
  Index width, plane;

  // An odd number of cache lines keeps the planes out of each other's cache sets.
  static Index plane_size(Index rows, Index width) {
    return (ceil_div(rows * width, kLineValues) | 1) * kLineValues;
  }
  static Planes take(Scratch& scratch, Index planes, Index rows, Index width) {
    const Index plane = plane_size(rows, width);
    return {scratch.take<Real>(planes * plane), width, plane};
  }
  Real* matrix(Index point) const { return data + point * plane; }
  Planes from(Index point) const { return {matrix(point), width, plane}; }
};

// A matrix whose values are broadcast one by one, so it may as well be transposed.
struct Factors {
  const Real* data;
  Index row_step, depth_step;
};

// Memory that the next product needs. It is fetched a line at a time during this one.
struct Upcoming {
  const Real* next;
  const Real* end;
};

constexpr int kStepsPerPrefetch = 4;  // That is a line in about 24 cycles, which L3 can deliver.
constexpr int kMostRows = 6;  // Each row needs an address, and x86 has few registers for those.

template <int Rows, int Vectors>
KANOPS_APART void multiply_small(Factors a, const Real* b, Real* c, Index width, Index depth,
                                 bool add, Upcoming& upcoming) {
  Vec total[Rows][Vectors];
  KANOPS_EACH(r, Rows) {
    KANOPS_EACH(v, Vectors) total[r][v] = add ? load(c + r * width + v * kLanes) : Vec{};
  }
  const auto step = [&]() KANOPS_LAMBDA {
    Vec row[Vectors];
    KANOPS_EACH(v, Vectors) row[v] = in_register(load(b + v * kLanes));
    KANOPS_EACH(r, Rows) {
      const Real factor = a.data[r * a.row_step];
      KANOPS_EACH(v, Vectors) total[r][v] += factor * row[v];
    }
    a.data += a.depth_step;
    b += width;
  };
  Index k = 0;
  const Real* ahead = upcoming.next;
  for (; k + kStepsPerPrefetch <= depth; k += kStepsPerPrefetch) {
    if (ahead < upcoming.end) {
      __builtin_prefetch(ahead, 0, 2);
      ahead += kLineValues;
    }
    KANOPS_EACH(n, kStepsPerPrefetch) step();
  }
  upcoming.next = ahead;
  for (; k < depth; ++k) step();
  KANOPS_EACH(r, Rows) { KANOPS_EACH(v, Vectors) store(c + r * width + v * kLanes, total[r][v]); }
}

// Returns the size of the next piece. The last two are made equal, so that neither is too small to
// hide the latency of its sums.
constexpr Index next_piece(Index left, Index most) {
  if (left <= most) return left;
  return left < 2 * most ? ceil_div(left, 2) : most;
}

// c (+)= a b, where c is (height, width) and b is (depth, width).
inline void multiply_planes(Factors a, const Real* b, Real* c, Index height, Index width,
                            Index depth, bool add, Upcoming upcoming) {
  constexpr int most_vectors = kRegisters == 32 ? 4 : 3;
  for (Index left = width / kLanes, vectors; left > 0; left -= vectors) {
    vectors = next_piece(left, most_vectors);
    with_constant<most_vectors>(vectors, [&](auto v) {
      // The sums take three quarters of the registers at most.
      constexpr int most_rows = least(kMostRows, kRegisters * 3 / 4 / v);
      for (Index r = 0, rows; r < height; r += rows) {
        rows = next_piece(height - r, most_rows);
        const Factors part{a.data + r * a.row_step, a.row_step, a.depth_step};
        with_constant<most_rows>(rows, [&](auto m) {
          multiply_small<m, decltype(v)::value>(part, b, c + r * width, width, depth, add,
                                                upcoming);
        });
      }
    });
    b += vectors * kLanes;
    c += vectors * kLanes;
  }
}

}  // namespace kanops::KANOPS_TARGET
