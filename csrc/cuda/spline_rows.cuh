// The forward pass and dx of a spline layer: an edge costs order + 2 FMAs, whatever the grid.
//
// A warp has eight rows and each of its lanes four outputs. Taps are broadcast from shared memory.
// A span's weights are 512 contiguous bytes a basis, which the block's 64 rows keep in L1.
#pragma once

#include "taps.cuh"

namespace kanops::cuda {

// packed[group][input][padded basis, and then base][output], scaled.
template <class T>
__global__ void spline_pack(const Layer<T> layer, T* packed) {
  const Index pitch = 4 * quads_of(layer);
  const Index n = Index(blockIdx.x) * blockDim.x + threadIdx.x;
  const Index column = n / pitch;
  const Index output = n % pitch;
  const Index height = padded_bases(layer);
  if (column >= layer.groups * layer.inputs) return;
  const bool real = output < layer.outputs;
  const Index edge =
      (column / layer.inputs * layer.outputs + output) * layer.inputs + column % layer.inputs;
  const T scale = real && layer.edges.scale ? layer.edges.scale[edge] : 1;
  T* to = packed + column * (height + 1) * pitch + output;
  for (Index m = -layer.variant; m < layer.bases + layer.variant; ++m, to += pitch)
    *to =
        real && 0 <= m && m < layer.bases ? layer.edges.weight[edge * layer.bases + m] * scale : 0;
  *to = real && layer.edges.base ? layer.edges.base[edge] : 0;
}

template <int Order, class T>
__device__ __forceinline__ void add_edges(Quad<T>& total, const Taps<Order, T> taps,
                                          const Quad<T>* weights, int pitch, const Quad<T>& base) {
  for (int b = 0; b <= Order; ++b) total.add(taps.value[b], weights[taps.offset + b * pitch]);
  total.add(taps.silu, base);
}

template <class T>
__device__ void put_outputs(const Layer<T>& layer, Index group, Index place, Index quad,
                            const Quad<T> total) {
  const Row<T> row = find_row(layer, group, place);
  for (int n = 0; n < 4; ++n) {
    const Index output = 4 * quad + n;
    if (row.index < 0 || output >= layer.outputs) return;
    const T value =
        total.at[n] + (layer.edges.bias ? layer.edges.bias[group * layer.outputs + output] : 0);
    T& y = layer.y[row.index * layer.outputs + output];
    if (layer.kept) layer.kept[row.pair * layer.outputs + output] = value;
    y = layer.pairs ? y + row.gate * value : value;
  }
}

// With few rows, blocks also share out the inputs, into partials[share][group][place][output].
template <int Order, class T>
__global__ void __launch_bounds__(kThreads)
    spline_forward(const Layer<T> layer, const Quad<T>* packed, Quad<T>* partials, int shares) {
  const int pitch = quads_of(layer);
  const int height = padded_bases(layer);
  const unsigned tiles = ceil_div(pitch, kWarp);
  const unsigned groups = layer.groups;
  const unsigned outer = blockIdx.x / tiles;
  const Index group = outer % groups;
  const Index share = outer / groups % shares;
  const Index first_row = Index(outer / groups / shares) * kBlockRows;
  if (first_row >= row_count(layer)) return;
  auto* taps = shared_memory<Taps<Order, T>>();  // [input][row]
  const int quad = blockIdx.x % tiles * kWarp + threadIdx.x % kWarp;
  const int warp_row = threadIdx.x / kWarp * kWarpRows;
  const Index my_row = find_row(layer, group, first_row + threadIdx.x % kBlockRows).index;

  Quad<T> total[kWarpRows] = {};
  for (Index first = share * kBlockInputs; first < layer.inputs; first += shares * kBlockInputs) {
    taps[threadIdx.x] =
        locate<Order>(layer, group, first + threadIdx.x / kBlockRows, my_row, layer.by_x, pitch);
    __syncthreads();
#pragma unroll 1
    for (int i = 0; quad < pitch && i < kBlockInputs && first + i < layer.inputs; ++i) {
      const Quad<T>* weights = packed + (group * layer.inputs + first + i) * (height + 1) * pitch;
      const Quad<T> base = weights[height * pitch + quad];
#pragma unroll
      for (int r = 0; r < kWarpRows; ++r)
        add_edges(total[r], taps[i * kBlockRows + warp_row + r], weights + quad, pitch, base);
    }
    __syncthreads();
  }

#pragma unroll
  for (int r = 0; r < kWarpRows; ++r) {
    const Index place = first_row + warp_row + r;
    if (quad >= pitch || place >= layer.rows) return;
    if (shares == 1) put_outputs(layer, group, place, quad, total[r]);
    if (shares > 1)
      partials[((share * groups + group) * layer.rows + place) * pitch + quad] = total[r];
  }
}

template <class T>
__global__ void spline_add_shares(const Layer<T> layer, const Quad<T>* partials, int shares) {
  const Index pitch = quads_of(layer);
  const Index each = layer.groups * layer.rows * pitch;
  const Index n = Index(blockIdx.x) * blockDim.x + threadIdx.x;
  const Index place = n / pitch % layer.rows;
  if (n >= each || place >= row_count(layer)) return;
  Quad<T> total{};
  for (int share = 0; share < shares; ++share) total.add(1, partials[share * each + n]);
  put_outputs(layer, n / pitch / layer.rows, place, n % pitch, total);
}

template <int Order, class T>
constexpr Index kInputGradientBytes =
    kThreads * sizeof(Taps<Order, T>) + kBlockRows * (sizeof(Index) + (kWarp + 1) * sizeof(T));

// A block has 64 rows and four inputs, and walks all the outputs.
template <int Order, class T>
__global__ void __launch_bounds__(kThreads)
    spline_input_gradient(const Layer<T> layer, const Quad<T>* packed) {
  const int pitch = quads_of(layer);
  const int height = padded_bases(layer);
  const unsigned chunks = ceil_div(layer.inputs, kBlockInputs);
  const unsigned groups = layer.groups;
  const Index group = blockIdx.x / chunks % groups;
  const Index first = blockIdx.x % chunks * kBlockInputs;
  const Index first_row = Index(blockIdx.x / chunks / groups) * kBlockRows;
  if (first_row >= row_count(layer)) return;
  auto* taps = shared_memory<Taps<Order, T>>();  // [input][row]
  Index* rows = reinterpret_cast<Index*>(taps + kThreads);
  T* lanes = reinterpret_cast<T*>(rows + kBlockRows);  // [row][lane], padded against conflicts
  const int lane = threadIdx.x % kWarp;
  const int warp_row = threadIdx.x / kWarp * kWarpRows;
  const int mine = threadIdx.x % kBlockRows;
  const int my_input = threadIdx.x / kBlockRows;
  const Row<T> row = find_row(layer, group, first_row + mine);
  taps[threadIdx.x] =
      locate<Order>(layer, group, first + my_input, row.index, layer.by_x + 1, pitch);
  if (my_input == 0) rows[mine] = row.index;
  __syncthreads();

#pragma unroll 1
  for (int i = 0; i < kBlockInputs && first + i < layer.inputs; ++i) {
    const Quad<T>* weights = packed + (group * layer.inputs + first + i) * (height + 1) * pitch;
    T total[kWarpRows] = {};
#pragma unroll 1
    for (int quad = lane; quad < pitch; quad += kWarp) {
      const Quad<T> base = weights[height * pitch + quad];
#pragma unroll
      for (int r = 0; r < kWarpRows; ++r) {
        Quad<T> slope{};
        add_edges(slope, taps[i * kBlockRows + warp_row + r], weights + quad, pitch, base);
        const Quad<T> dy = load_dy(layer, rows[warp_row + r], quad);
        for (int n = 0; n < 4; ++n) total[r] += slope.at[n] * dy.at[n];
      }
    }
    for (int r = 0; r < kWarpRows; ++r) lanes[(warp_row + r) * (kWarp + 1) + lane] = total[r];
    __syncthreads();
    if (my_input == i && row.index >= 0) {
      T sum = 0;
      for (int l = 0; l < kWarp; ++l) sum += lanes[mine * (kWarp + 1) + l];
      T& dx = layer.dx[row.index * layer.inputs + first + i];
      dx = layer.pairs ? dx + row.gate * sum : sum;
    }
    __syncthreads();
  }
}

}  // namespace kanops::cuda
