// Spline layers with local support: an edge costs order + 2 FMAs, whatever the size of the grid.
//
// The kernels use only blocks, threads, dynamic shared memory and barriers, so that the tests can
// run this very source on the host.
#pragma once

#include "../common/bspline.h"
#include "../common/layer.h"

namespace kanops::cuda {

constexpr int kThreads = 256;      // also the rows of a block
constexpr int kTile = 32;          // outputs of a block
constexpr int kPitch = kTile + 1;  // rows of staged weights start in different banks
constexpr int kInputChunk = 8;
constexpr int kStagedBytes = 32 << 10;

__host__ __device__ inline Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }

// Staged weights have `order` rows of zeros at each end, so span s reads rows s to s + order.
template <class T>
__host__ __device__ Index padded_bases(const Layer<T>& layer) {
  return layer.bases + 2 * layer.variant;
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
__device__ Row<T> find_row(const Layer<T>& layer, Index group, Index place) {
  if (place >= row_count(layer)) return {-1, 0, 0};
  if (!layer.pairs) return {place * layer.groups + group, 0, 1};
  const Index total = layer.rows * layer.top_k, at = layer.bounds[0] + place;
  const Index pair = 0 <= at && at < total ? layer.pairs[at] : -1;
  if (pair < 0 || pair >= total) return {-1, 0, 0};
  return {pair / layer.top_k * layer.groups + group, pair, layer.gates[pair]};
}

template <int Order, class T>
struct Point {
  int span;
  LocalBasis<Order, T> basis;
  T silu, silu_slope;
};

template <int Order, class T>
__device__ __forceinline__ Point<Order, T> locate(const Layer<T>& layer, Index group, Index input,
                                                  Index row) {
  const int spans = layer.bases + Order;
  const T* knot = layer.table + (group * layer.inputs + input) * (spans + 1);
  const T x = row < 0 ? 0 : layer.x[row * layer.inputs + input];
  Point<Order, T> point;
  int span = 0;
  for (int width = spans; width > 1; width -= width / 2)
    span += x >= knot[span + width / 2] ? width / 2 : 0;
  T before[Order], after[Order], left[Order], right[Order];
  for (int r = 0; r < Order; ++r) {
    before[r] = knot[span > r ? span - r : 0];
    after[r] = knot[span + r < spans ? span + r + 1 : spans];
    left[r] = x - before[r], right[r] = after[r] - x;
  }
  point.span = span;
  de_boor<Order, T>(left, right, point.basis,
                    [&](T v, int level, int r) { return v / (after[r] - before[level - 1 - r]); });
  if (!(knot[0] <= x && x < knot[spans])) {  // zero, or NaN for a NaN or infinite x
    for (T& value : point.basis.value) value = x - x;
    for (T& slope : point.basis.slope) slope = x - x;
  }
  const T gate = layer.edges.base ? 1 / (1 + exp(-x)) : 0;
  point.silu = x * gate, point.silu_slope = gate * (1 + x * (1 - gate));
  return point;
}

template <int Order, class T>
__device__ __forceinline__ void put_taps(const Point<Order, T>& point, T* taps) {
  for (int b = 0; b <= Order; ++b) taps[b] = point.basis.value[b];
  taps[Order + 1] = point.silu;
}

// staged[padded basis][output], scaled, with the base weights as a last row.
template <class T>
__device__ void stage_weights(const Layer<T>& layer, Index group, Index input, Index first_output,
                              T* staged) {
  const int height = padded_bases(layer) + 1;
  for (int n = threadIdx.x; n < height * kTile; n += kThreads) {
    const int o = n / height, row = n % height, m = row - layer.variant;
    const Index edge = (group * layer.outputs + first_output + o) * layer.inputs + input;
    T value = 0;
    if (first_output + o < layer.outputs) {
      if (row == height - 1 && layer.edges.base) value = layer.edges.base[edge];
      if (0 <= m && m < layer.bases)
        value = layer.edges.weight[edge * layer.bases + m] *
                (layer.edges.scale ? layer.edges.scale[edge] : 1);
    }
    staged[row * kPitch + o] = value;
  }
}

// A block has 256 rows and 32 outputs. Each thread locates one row, then sums one output over
// its warp's 32 rows: taps are broadcast and weights are read without bank conflicts.
template <int Order, class T>
__global__ void __launch_bounds__(kThreads) spline_forward(const Layer<T> layer) {
  const Index tiles = ceil_div(layer.outputs, kTile), group = blockIdx.x / tiles % layer.groups;
  const Index first_output = blockIdx.x % tiles * kTile,
              first_row = blockIdx.x / tiles / layer.groups * kThreads;
  if (first_row >= row_count(layer)) return;
  T* staged = shared_memory<T>();
  T* base = staged + padded_bases(layer) * kPitch;
  T* taps = base + kPitch;
  int* spans = reinterpret_cast<int*>(taps + kThreads * (Order + 2));
  const int lane = threadIdx.x % kTile, warp_row = threadIdx.x - lane;
  const Index my_row = find_row(layer, group, first_row + threadIdx.x).index;

  T total[kTile] = {};
  for (Index input = 0; input < layer.inputs; ++input) {
    stage_weights(layer, group, input, first_output, staged);
    const auto point = locate<Order>(layer, group, input, my_row);
    put_taps(point, taps + threadIdx.x * (Order + 2));
    spans[threadIdx.x] = point.span;
    __syncthreads();
#pragma unroll
    for (int r = 0; r < kTile; ++r) {
      const T* tap = taps + (warp_row + r) * (Order + 2);
      const T* weight = staged + spans[warp_row + r] * kPitch + lane;
      for (int b = 0; b <= Order; ++b) total[r] += tap[b] * weight[b * kPitch];
      total[r] += tap[Order + 1] * base[lane];
    }
    __syncthreads();
  }

  const Index output = first_output + lane;
  if (output >= layer.outputs) return;
  const T bias = layer.edges.bias ? layer.edges.bias[group * layer.outputs + output] : 0;
#pragma unroll
  for (int r = 0; r < kTile; ++r) {
    const Row<T> row = find_row(layer, group, first_row + warp_row + r);
    if (row.index < 0) continue;
    T& y = layer.y[row.index * layer.outputs + output];
    if (layer.kept) layer.kept[row.pair * layer.outputs + output] = total[r] + bias;
    y = layer.pairs ? y + row.gate * (total[r] + bias) : total[r] + bias;
  }
}

// A block has 256 rows and 8 inputs. A thread keeps 32 values of its row's dy in registers, so no
// sum crosses threads.
template <int Order, class T>
__global__ void __launch_bounds__(kThreads) spline_input_gradient(const Layer<T> layer) {
  const Index chunks = ceil_div(layer.inputs, kInputChunk),
              group = blockIdx.x / chunks % layer.groups;
  const Index first_input = blockIdx.x % chunks * kInputChunk,
              first_row = blockIdx.x / chunks / layer.groups * kThreads;
  if (first_row >= row_count(layer)) return;
  const int inputs =
      layer.inputs - first_input < kInputChunk ? layer.inputs - first_input : kInputChunk;
  T* staged = shared_memory<T>();
  T* base = staged + padded_bases(layer) * kPitch;
  T* total = base + kPitch + threadIdx.x;  // [input][thread]
  const Row<T> row = find_row(layer, group, first_row + threadIdx.x);
  for (int i = 0; i < inputs; ++i) total[i * kThreads] = 0;

  for (Index first_output = 0; first_output < layer.outputs; first_output += kTile) {
    T dy[kTile];
#pragma unroll
    for (int o = 0; o < kTile; ++o) {
      dy[o] = row.index >= 0 && first_output + o < layer.outputs
                  ? layer.y[row.index * layer.outputs + first_output + o]
                  : 0;
    }
    for (int i = 0; i < inputs; ++i) {
      stage_weights(layer, group, first_input + i, first_output, staged);
      const auto point = locate<Order>(layer, group, first_input + i, row.index);
      __syncthreads();
      const T* weight = staged + point.span * kPitch;
      T dots[Order + 2] = {};
#pragma unroll
      for (int o = 0; o < kTile; ++o) {
        for (int b = 0; b <= Order; ++b) dots[b] += dy[o] * weight[b * kPitch + o];
        dots[Order + 1] += dy[o] * base[o];
      }
      T sum = dots[Order + 1] * point.silu_slope;
      for (int b = 0; b < Order; ++b) sum += point.basis.slope[b] * (dots[b + 1] - dots[b]);
      total[i * kThreads] += sum;
      __syncthreads();
    }
  }

  for (int i = 0; row.index >= 0 && i < inputs; ++i) {
    T& dx = layer.dx[row.index * layer.inputs + first_input + i];
    dx = layer.pairs ? dx + row.gate * total[i * kThreads] : total[i * kThreads];
  }
}

// Stage one. A block has one input and a share of the rows; each thread owns one output's column
// of sums in shared memory, so there are no atomics. partials: [share][edge][bases, base, bias].
template <int Order, class T>
__global__ void spline_weight_gradient(const Layer<T> layer, T* partials, Index shares) {
  const int width = blockDim.x, height = padded_bases(layer);
  const Index tiles = ceil_div(layer.outputs, width),
              output = blockIdx.x % tiles * width + threadIdx.x;
  const Index input = blockIdx.x / tiles % layer.inputs, outer = blockIdx.x / tiles / layer.inputs;
  const Index group = outer % layer.groups, share = outer / layer.groups, count = row_count(layer);
  Row<T>* rows = shared_memory<Row<T>>();
  T* taps = reinterpret_cast<T*>(rows + width);
  T* sums = taps + width * (Order + 2) + threadIdx.x;  // [padded basis][thread]
  int* spans = reinterpret_cast<int*>(taps + width * (Order + 2 + height));
  for (int m = 0; m < height; ++m) sums[m * width] = 0;

  T base = 0, bias = 0;
  for (Index first = share * width; first < count; first += shares * width) {
    rows[threadIdx.x] = find_row(layer, group, first + threadIdx.x);
    const auto point = locate<Order>(layer, group, input, rows[threadIdx.x].index);
    put_taps(point, taps + threadIdx.x * (Order + 2));
    spans[threadIdx.x] = point.span;
    __syncthreads();
    for (int r = 0; output < layer.outputs && r < width; ++r) {
      if (rows[r].index < 0) continue;
      const T dy = rows[r].gate * layer.y[rows[r].index * layer.outputs + output];
      const T* tap = taps + r * (Order + 2);
      for (int b = 0; b <= Order; ++b) sums[(spans[r] + b) * width] += tap[b] * dy;
      base += tap[Order + 1] * dy, bias += dy;
    }
    __syncthreads();
  }

  if (output >= layer.outputs) return;
  T* to = partials + ((outer * layer.outputs + output) * layer.inputs + input) * (layer.bases + 2);
  for (int m = 0; m < layer.bases; ++m) to[m] = sums[(m + Order) * width];
  to[layer.bases] = base, to[layer.bases + 1] = bias;
}

// Stage two. A thread adds one edge's shares in order, and splits the sum between weight and scale.
template <class T>
__global__ void spline_reduce(const Layer<T> layer, const T* partials, Index shares) {
  const Index edges = layer.groups * layer.outputs * layer.inputs,
              edge = Index(blockIdx.x) * blockDim.x + threadIdx.x;
  if (edge >= edges) return;
  const auto total = [&](Index m) {
    T sum = 0;
    for (Index share = 0; share < shares; ++share)
      sum += partials[(share * edges + edge) * (layer.bases + 2) + m];
    return sum;
  };
  T by_scale = 0;
  for (Index m = 0; layer.grads.weight && m < layer.bases; ++m) {
    const T sum = total(m);
    by_scale += sum * layer.edges.weight[edge * layer.bases + m];
    layer.grads.weight[edge * layer.bases + m] =
        layer.edges.scale ? sum * layer.edges.scale[edge] : sum;
  }
  if (layer.grads.scale) layer.grads.scale[edge] = by_scale;
  if (layer.grads.base) layer.grads.base[edge] = total(layer.bases);
  if (layer.grads.bias && edge % layer.inputs == 0)
    layer.grads.bias[edge / layer.inputs] = total(layer.bases + 1);
}

}  // namespace kanops::cuda
