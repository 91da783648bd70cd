// What the spline kernels share: row lists, and the few values that multiply an edge's weights.
//
// The kernels use only blocks, threads, dynamic shared memory and barriers, so that the tests can
// run this very source on the host.
#pragma once

#include "../common/bspline.h"
#include "../common/layer.h"

namespace kanops::cuda {

constexpr int kThreads = 256;
constexpr int kWarp = 32;
constexpr int kWarpRows = 8;
constexpr int kBlockRows = kThreads / kWarp * kWarpRows;
constexpr int kBlockInputs = kThreads / kBlockRows;  // located at a time, by a thread each

__host__ __device__ inline Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }

// Four outputs, moved by one instruction.
template <class T>
struct alignas(16) Quad {
  T at[4];

  __device__ __forceinline__ void add(T factor, const Quad other) {
    for (int n = 0; n < 4; ++n) at[n] += factor * other.at[n];
  }
};

// Packed weights have `order` lines of zeros at each end, so span s reads lines s to s + order.
template <class T>
__host__ __device__ int padded_bases(const Layer<T>& layer) {
  return layer.bases + 2 * layer.variant;
}

template <class T>
__host__ __device__ int quads_of(const Layer<T>& layer) {
  return ceil_div(layer.outputs, 4);
}

template <class T>
struct Row {
  Index index;  // in (rows * groups); negative if there is none
  Index pair;
  T gate;
};

template <class T>
__device__ Index row_count(const Layer<T>& layer) {
  if (!layer.pairs) return layer.rows;
  const Index count = layer.bounds[1] - layer.bounds[0];
  return count < layer.rows ? count : layer.rows;
}

// Checking the list on the host would synchronise, so a bad entry is skipped here.
template <class T>
__device__ __attribute__((noinline)) Row<T> listed_row(const Index* pairs, const T* gates, Index at,
                                                       Index rows, Index top_k) {
  const Index total = rows * top_k;
  const Index pair = 0 <= at && at < total ? pairs[at] : -1;
  if (pair < 0 || pair >= total) return {-1, 0, 0};
  return {pair / top_k, pair, gates[pair]};
}

template <class T>
__device__ Row<T> find_row(const Layer<T>& layer, Index group, Index place) {
  if (place >= row_count(layer)) return {-1, 0, 0};
  if (!layer.pairs) return {place * layer.groups + group, 0, 1};
  return listed_row(layer.pairs, layer.gates, layer.bounds[0] + place, layer.rows, layer.top_k);
}

// Zeros for no row, and past the last output.
template <class T>
__device__ __forceinline__ Quad<T> load_dy(const Layer<T>& layer, Index row, Index quad) {
  Quad<T> dy{};
  if (row < 0 || 4 * quad >= layer.outputs) return dy;
  const T* from = layer.y + row * layer.outputs + 4 * quad;
  if (layer.outputs % 4 == 0 && reinterpret_cast<std::uintptr_t>(layer.y) % 16 == 0)
    return *reinterpret_cast<const Quad<T>*>(from);
  for (int n = 0; n < 4; ++n) dy.at[n] = 4 * quad + n < layer.outputs ? from[n] : 0;
  return dy;
}

// The n-th derivative of the sigmoid p is the sum over k of c[k] p^(k + 1) (1 - p)^(n - k).
template <class T>
__device__ __attribute__((noinline)) T higher_silu(T x, T p, int order) {
  T c[kMaxDerivative + 2] = {1}, last = p, earlier = 0;
#pragma unroll 1
  for (int n = 1; n <= order; ++n) {
    T total = 0;
    T power = 1;
#pragma unroll 1
    for (int k = n; k >= 0; --k, power *= 1 - p) {
      c[k] = (k + 1) * c[k] - (k ? (n - k) * c[k - 1] : 0);
      total = total * p + c[k] * power;
    }
    earlier = last;
    last = total * p;
  }
  return x * last + order * earlier;
}

template <class T>
__device__ __forceinline__ T silu_derivative(T x, int order) {
  const T p = 1 / (1 + exp(-x));
  return order == 0 ? x * p : order == 1 ? p * (1 + x * (1 - p)) : higher_silu(x, p, order);
}

template <int Order, class T>
struct alignas(16) Taps {
  T value[Order + 1];
  T silu;
  int offset;  // of the span's first line
};

// The live splines and SiLU, differentiated `derivative` times and multiplied. Zeros for no row.
template <int Order, class T>
__device__ __forceinline__ Taps<Order, T> locate(const Layer<T>& layer, Index group, Index input,
                                                 Index row, int derivative, int pitch) {
  Taps<Order, T> taps{};
  if (row < 0 || input >= layer.inputs) return taps;
  const int spans = layer.bases + Order;
  const T* knot = layer.table + (group * layer.inputs + input) * (spans + 1);
  const T x = layer.x[row * layer.inputs + input];
  const T factor = layer.multiplier ? layer.multiplier[row * layer.inputs + input] : 1;
  int span = 0;
  for (int width = spans; width > 1; width -= width / 2)
    span += x >= knot[span + width / 2] ? width / 2 : 0;
  T before[Order], after[Order], left[Order], right[Order];
  for (int r = 0; r < Order; ++r) {
    before[r] = knot[span > r ? span - r : 0];
    after[r] = knot[span + r < spans ? span + r + 1 : spans];
    left[r] = x - before[r];
    right[r] = after[r] - x;
  }
  LocalBasis<Order, T> basis;
  de_boor<Order, T>(
      left, right, basis,
      [&](T v, int level, int r) { return v / (after[r] - before[level - 1 - r]); }, derivative);
  const bool inside = before[0] <= x && x < after[0];  // else zero, or NaN for a NaN or infinite x
  for (int b = 0; b <= Order; ++b) taps.value[b] = inside ? basis.value[b] * factor : x - x;
  if (layer.edges.base) taps.silu = silu_derivative(x, derivative) * factor;
  taps.offset = span * pitch;
  return taps;
}

}  // namespace kanops::cuda
