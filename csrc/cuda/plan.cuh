// Grids and shared memory for each call. `launch(kernel, blocks, threads, shared bytes,
// arguments...)` is the CUDA runtime, or the tests' emulation.
#pragma once

#include <algorithm>
#include <stdexcept>

#include "route.cuh"
#include "spline_rows.cuh"
#include "spline_weights.cuh"

namespace kanops::cuda {

// This is the shared memory that a block may have on every GPU without asking for more.
constexpr Index kSharedBytes = 48 << 10;
constexpr Index kMostInputsInABlock = 8;

// kanops/backends/gpu/cuda.py chooses the shares and sizes the workspace. A kernel that adds to its
// output is launched last, so a pass that fails can be run again.
template <int Order, class T, class Launch>
void run_spline(const Layer<T>& layer, bool backward, T* workspace, int shares,
                const Launch& launch) {
  if constexpr (Order > 1) {
    if (layer.variant < Order)
      return run_spline<Order - 1>(layer, backward, workspace, shares, launch);
  }
  const Index height = padded_bases(layer);
  const Index quads = quads_of(layer);
  const Index columns = layer.groups * layer.inputs;
  if ((height + 1) * (kWarp + 1) * sizeof(T) > kStagedBytes)
    throw std::invalid_argument("the grid is too fine for shared memory");
  if ((height + 1) * quads >> 31) throw std::length_error("the layer has too many outputs");
  Quad<T>* const in_quads = reinterpret_cast<Quad<T>*>(workspace);
  const Quad<T>* const packed = in_quads;

  if (backward && shares) {
    const Index each = bytes_for_an_input<Order>(layer);
    const Index most =
        std::min<Index>((kSharedBytes - kStagedDyBytes<T>) / each, kMostInputsInABlock);
    const Index chunks = ceil_div(layer.inputs, most);
    const Index inputs = ceil_div(layer.inputs, chunks);
    const Index blocks = shares * layer.groups * chunks * ceil_div(quads, kSummedQuads);
    launch(spline_weight_gradient<Order, T>, blocks, kSumThreads, kStagedDyBytes<T> + inputs * each,
           layer, in_quads, shares, int(inputs));
    launch(spline_reduce<T>, ceil_div(columns * layer.outputs, kThreads), kThreads, 0, layer,
           static_cast<const T*>(workspace), shares);
  }
  if (backward && !layer.dx) return;

  launch(spline_pack<T>, ceil_div(columns * 4 * quads, kThreads), kThreads, 0, layer, workspace);
  const Index row_blocks = ceil_div(layer.rows, kBlockRows) * layer.groups;
  if (backward) {
    return launch(spline_input_gradient<Order, T>,
                  row_blocks * ceil_div(layer.inputs, kBlockInputs), kThreads,
                  kInputGradientBytes<Order, T>, layer, packed);
  }
  Quad<T>* const partials = in_quads + columns * (height + 1) * quads;
  launch(spline_forward<Order, T>, row_blocks * shares * ceil_div(quads, kWarp), kThreads,
         kThreads * sizeof(Taps<Order, T>), layer, packed, partials, shares);
  if (shares == 1) return;
  launch(spline_add_shares<T>, ceil_div(layer.groups * layer.rows * quads, kThreads), kThreads, 0,
         layer, static_cast<const Quad<T>*>(partials), shares);
}

template <class Launch>
void run_layer(bool is_double, bool backward, const PackedCall& call, Index workspace, Index shares,
               const Launch& launch) {
  if (is_double)
    return run_spline<kMaxOrder>(layer_from<double>(call), backward,
                                 reinterpret_cast<double*>(workspace), shares, launch);
  run_spline<kMaxOrder>(layer_from<float>(call), backward, reinterpret_cast<float*>(workspace),
                        shares, launch);
}

template <class Launch>
void run_route(bool is_double, Index logits, Index rows, Index experts, Index top_k, Index chosen,
               Index pairs, Index bounds, const Launch& launch) {
  const auto indices = [](Index address) { return reinterpret_cast<Index*>(address); };
  const Index blocks = ceil_div(rows, kThreads);
  if (is_double) {
    launch(route_choose<double>, blocks, kThreads, 0, reinterpret_cast<const double*>(logits), rows,
           experts, top_k, indices(chosen));
  } else {
    launch(route_choose<float>, blocks, kThreads, 0, reinterpret_cast<const float*>(logits), rows,
           experts, top_k, indices(chosen));
  }
  launch(route_group, experts, kThreads, 2 * kThreads * sizeof(Index),
         reinterpret_cast<const Index*>(chosen), rows * top_k, indices(pairs), indices(bounds));
}

}  // namespace kanops::cuda
