// The gradients of a spline layer's parameters, in two stages and with no atomics.
#pragma once

#include "taps.cuh"

namespace kanops::cuda {

constexpr int kStagedRows = 32;
constexpr int kSummedQuads = 8;
constexpr int kOwners = 4;  // These threads share one input's sums.
constexpr int kSumThreads = 128;
constexpr int kStagedBytes = 32 << 10;

template <class T>
constexpr Index kStagedDyBytes = kStagedRows * (kSummedQuads * sizeof(Quad<T>));

template <int Order, class T>
Index bytes_for_an_input(const Layer<T>& layer) {
  return padded_bases(layer) * kSummedQuads * sizeof(Quad<T>) +
         kStagedRows * sizeof(Taps<Order, T>);
}

// Stage one. A block has 32 outputs, `inputs` inputs and a share of the rows. It stages dy and the
// taps of 32 rows at a time. A thread owns eight outputs' sums for one input, in shared memory.
// partials: [share][group][input][bases, base, bias][output].
template <int Order, class T>
__global__ void __launch_bounds__(kSumThreads)
    spline_weight_gradient(const Layer<T> layer, Quad<T>* partials, int shares, int inputs) {
  const int pitch = quads_of(layer);
  const int height = padded_bases(layer);
  const unsigned tiles = ceil_div(pitch, kSummedQuads);
  const unsigned chunks = ceil_div(layer.inputs, inputs);
  const unsigned groups = layer.groups;
  const unsigned outer = blockIdx.x / tiles / chunks;
  const int first_quad = blockIdx.x % tiles * kSummedQuads;
  const int slot = threadIdx.x / kOwners;
  const Index first = blockIdx.x / tiles % chunks * inputs;
  const Index count = row_count(layer);
  const Index group = outer % groups;
  const Index share = outer / groups;
  Quad<T>* dy = shared_memory<Quad<T>>();                                           // [row][quad]
  auto* taps = reinterpret_cast<Taps<Order, T>*>(dy + kStagedRows * kSummedQuads);  // [row][input]
  Quad<T>* every_sum = reinterpret_cast<Quad<T>*>(taps + kStagedRows * inputs);
  for (int n = threadIdx.x; n < inputs * height * kSummedQuads; n += kSumThreads) every_sum[n] = {};
  const bool owner = slot < inputs && first + slot < layer.inputs;
  Quad<T>* sums = every_sum + (owner ? slot : 0) * height * kSummedQuads;  // [padded basis][quad]
  // Neighbouring inputs start in opposite halves of a line, so their lanes use different banks.
  const int own[2] = {int(threadIdx.x % kSummedQuads), int(threadIdx.x % kSummedQuads ^ kOwners)};

  Quad<T> base[2] = {}, bias[2] = {};
  for (Index start = share * kStagedRows; start < count; start += shares * kStagedRows) {
    const int mine = threadIdx.x / kOwners;
    const Row<T> row = find_row(layer, group, start + mine);
    for (int q : own) {
      Quad<T> gated{};
      gated.add(row.gate, load_dy(layer, row.index, first_quad + q));
      dy[mine * kSummedQuads + q] = gated;
    }
#pragma unroll 1
    for (int i = threadIdx.x % kOwners; i < inputs; i += kOwners) {
      taps[mine * inputs + i] =
          locate<Order>(layer, group, first + i, row.index, layer.by_x, kSummedQuads);
    }
    __syncthreads();
#pragma unroll 1
    for (int r = 0; owner && r < kStagedRows; ++r) {
      const Taps<Order, T> tap = taps[r * inputs + slot];
      Quad<T> gradient[2], sum[2][Order + 1];
      for (int v = 0; v < 2; ++v) {
        gradient[v] = dy[r * kSummedQuads + own[v]];
        for (int b = 0; b <= Order; ++b) sum[v][b] = sums[tap.offset + b * kSummedQuads + own[v]];
      }
      for (int v = 0; v < 2; ++v) {
        for (int b = 0; b <= Order; ++b) {
          sum[v][b].add(tap.value[b], gradient[v]);
          sums[tap.offset + b * kSummedQuads + own[v]] = sum[v][b];
        }
        base[v].add(tap.silu, gradient[v]), bias[v].add(1, gradient[v]);
      }
    }
    __syncthreads();
  }
  __syncthreads();  // with no rows, nothing else orders the zeros before their use

  for (int v = 0; v < 2; ++v) {
    if (!owner || first_quad + own[v] >= pitch) continue;
    Quad<T>* to = partials + (outer * layer.inputs + first + slot) * (layer.bases + 2) * pitch +
                  first_quad + own[v];
    for (int m = 0; m < layer.bases; ++m, to += pitch)
      *to = sums[(m + Order) * kSummedQuads + own[v]];
    to[0] = base[v];
    to[pitch] = bias[v];
  }
}

// Stage two. A thread adds one edge's shares in order, and splits the sum between weight and scale.
template <class T>
__global__ void spline_reduce(const Layer<T> layer, const T* partials, int shares) {
  const Index n = Index(blockIdx.x) * blockDim.x + threadIdx.x;
  const Index pitch = 4 * quads_of(layer);
  const Index columns = layer.groups * layer.inputs;
  const Index column = n / layer.outputs;
  if (column >= columns) return;
  const Index output = column / layer.inputs * layer.outputs + n % layer.outputs;
  const Index edge = output * layer.inputs + column % layer.inputs;
  const auto total = [&](Index m) {
    T sum = 0;
    for (Index share = 0; share < shares; ++share)
      sum += partials[((share * columns + column) * (layer.bases + 2) + m) * pitch +
                      n % layer.outputs];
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
  if (layer.grads.bias && column % layer.inputs == 0)
    layer.grads.bias[output] = total(layer.bases + 1);
}

}  // namespace kanops::cuda
