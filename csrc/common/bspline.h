// The B-splines that are non-zero on one span. V is a scalar on the GPU and a vector on the CPU.
#pragma once

#ifdef __CUDACC__
#define KANOPS_SHARED __device__ __forceinline__
#else
#define KANOPS_SHARED inline __attribute__((always_inline))
#endif

namespace kanops {

// On span j, value[b] is basis j - Order + b. The derivative of the spline sum(c[m] B[m]) is
// sum(slope[b] * (c[m] - c[m - 1])) with m = j - Order + 1 + b: one term fewer than the value.
template <int Order, class V>
struct LocalBasis {
  V value[Order + 1];
  V slope[Order];
};

// De Boor's triangle. left[r] = x - knot[j - r] and right[r] = knot[j + 1 + r] - x.
// over_width(v, level, r) is v / (right[r] + left[level - 1 - r]), a constant on even grids.
// With `derivative`, both results are differentiated that often, by a variable `rate` times as
// slow.
template <int Order, class T, class V, class Divide>
KANOPS_SHARED void de_boor(const V* left, const V* right, LocalBasis<Order, V>& basis,
                           Divide over_width, int derivative = 0, T rate = 1) {
  T factor = 1;
  for (int n = 0; n < derivative; ++n) factor *= (Order - n) * rate;
  basis.value[0] = V{} + factor;
  for (int level = 1; level <= Order; ++level) {
    V carried{};
    for (int r = 0; r < level; ++r) {
      const V share = over_width(basis.value[r], level, r);
      if (level == Order) basis.slope[r] = share * ((Order - derivative) * rate);
      // The levels commute, so the first ones can be those that are differentiated.
      if (level <= derivative) {
        basis.value[r] = carried - share;
        carried = share;
      } else {
        basis.value[r] = r == 0 ? right[r] * share : carried + right[r] * share;
        carried = left[level - 1 - r] * share;
      }
    }
    basis.value[level] = carried;
  }
}

}  // namespace kanops
