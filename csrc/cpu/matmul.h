// The two register-tiled products of the narrow engine. Weights stay in their public layout.
#pragma once

#include "rows.h"

namespace kanops::KANOPS_TARGET {

constexpr int kProductRows = 6;  // Two vectors each make twelve sums, which AVX2 can hold.

template <int M, int Vectors>
KANOPS_INLINE void multiply_tile(const Real* a, Index a_row, Index a_step, Index depth, Panels b,
                                 Panels c, bool add) {
  Vec total[M][Vectors];
  const auto each = [&](auto body) KANOPS_LAMBDA {
    KANOPS_UNROLL
    for (int m = 0; m < M; ++m) {
      KANOPS_UNROLL
      for (int v = 0; v < Vectors; ++v) body(m, v);
    }
  };
  each([&](int m, int v) KANOPS_LAMBDA { total[m][v] = add ? c.at(m, v) : Vec{}; });
#pragma GCC unroll 2
  for (Index k = 0; k < depth; ++k, a += a_step, b = b.from(1))
    each([&](int m, int v) KANOPS_LAMBDA { total[m][v] += a[m * a_row] * b.at(0, v); });
  each([&](int m, int v) KANOPS_LAMBDA { c.at(m, v) = total[m][v]; });
}

// Two panels at a time where the registers allow: each broadcast then feeds four FMAs.
template <int M>
KANOPS_INLINE void multiply_rows(const Real* a, Index a_row, Index a_step, Index depth, Panels b,
                                 Panels c, Index vectors, bool add) {
  const auto sweep = [&](auto width) KANOPS_LAMBDA {
    for (; vectors >= width; vectors -= width) {
      multiply_tile<M, width>(a, a_row, a_step, depth, b, c, add);
      b.data += width / 2 * b.stride;
      c.data += width / 2 * c.stride;
    }
  };
  if constexpr (kRegisters == 32) sweep(std::integral_constant<int, 4>{});
  sweep(std::integral_constant<int, 2>{});
}

// c[m] (+)= sum over k of a[m * stride + k] * b[k]
inline void multiply(const Real* a, Index stride, Index height, Index depth, Panels b, Panels c,
                     Index vectors, bool add) {
  for (Index m = 0; m < height; m += kProductRows) {
    with_constant<kProductRows>(least(kProductRows, height - m), [&](auto rows) {
      multiply_rows<rows>(a + m * stride, stride, 1, depth, b, c.from(m), vectors, add);
    });
  }
}

// c[m] (+)= sum over k of a[k * stride + m] * b[k]. `strip` holds depth * kProductRows values:
// read in place, a power-of-two stride would put a whole column into one cache set.
inline void multiply_transposed(const Real* a, Index stride, Index height, Index depth, Panels b,
                                Panels c, Index vectors, bool add, Real* strip) {
  for (Index m = 0; m < height; m += kProductRows) {
    with_constant<kProductRows>(least(kProductRows, height - m), [&](auto rows) {
      for (Index k = 0; k < depth; ++k)
        std::memcpy(strip + k * rows, a + k * stride + m, rows * sizeof(Real));
      multiply_rows<rows>(strip, 1, rows, depth, b, c.from(m), vectors, add);
    });
  }
}

constexpr int kDotRows =
    kRegisters == 32 ? 6 : 3;  // Their sums take three quarters of the registers.

template <int M>
KANOPS_INLINE void dot_tile(Panels a, Panels b, Index vectors, Real* c, Index stride, Index n) {
  Vec total[M][4] = {};
  for (Index v = 0; v < vectors; v += 2, a.data += a.stride, b.data += b.stride) {
    KANOPS_UNROLL
    for (int half = 0; half < 2; ++half) {
      KANOPS_UNROLL
      for (int k = 0; k < 4; ++k) {
        KANOPS_UNROLL
        for (int m = 0; m < M; ++m) total[m][k] += a.data[2 * m + half] * b.data[2 * k + half];
      }
    }
  }
  KANOPS_UNROLL
  for (int m = 0; m < M; ++m, c += stride) {
    const Quad sums = sum_each(total[m][0], total[m][1], total[m][2], total[m][3]);
    if (n >= 4) {
      store(c, load<Quad>(c) + sums);
    } else {
      for (int k = 0; k < n; ++k) c[k] += sums[k];
    }
  }
}

// c[m * stride + k] += sum over rows of a[m] * b[k]. Summing along the lanes wastes none of them
// on a narrow layer.
inline void add_dots(Panels a, Index height, Panels b, Index width, Index vectors, Real* c,
                     Index stride) {
  constexpr Index hot = 16;  // columns of b that stay in L1
  for (Index start = 0; start < width; start += hot) {
    const Index end = least(start + hot, width);
    for (Index m = 0; m < height; m += kDotRows) {
      with_constant<kDotRows>(least(kDotRows, height - m), [&](auto rows) {
        for (Index k = start; k < end; k += 4) {
          dot_tile<rows>(a.from(m), b.from(k), vectors, c + m * stride + k, stride, end - k);
        }
      });
    }
  }
}

}  // namespace kanops::KANOPS_TARGET
