// Grids and shared memory for each call. `launch(kernel, blocks, threads, shared bytes,
// arguments...)` is the CUDA runtime, or the tests' emulation.
#pragma once

#include <stdexcept>

#include "route.cuh"
#include "spline.cuh"

namespace kanops::cuda {

template <int Order, class T, class Launch>
void run_spline(const Layer<T>& layer, bool backward, T* partials, Index shares,
                const Launch& launch) {
  if constexpr (Order > 1) {
    if (layer.variant < Order)
      return run_spline<Order - 1>(layer, backward, partials, shares, launch);
  }
  const Index height = padded_bases(layer), staged = (height + 1) * kPitch * sizeof(T);
  if (staged > kStagedBytes) throw std::invalid_argument("the grid is too fine for shared memory");
  const Index row_blocks = ceil_div(layer.rows, kThreads) * layer.groups;
  const Index tap_bytes = (Order + 2) * sizeof(T) + sizeof(int);
  if (!backward) {
    return launch(spline_forward<Order, T>, row_blocks * ceil_div(layer.outputs, kTile), kThreads,
                  staged + kThreads * tap_bytes, layer);
  }
  if (layer.dx) {
    launch(spline_input_gradient<Order, T>, row_blocks * ceil_div(layer.inputs, kInputChunk),
           kThreads, staged + kInputChunk * kThreads * sizeof(T), layer);
  }
  if (!shares) return;
  int width = 128;
  while (width > kTile && (width >= 2 * layer.outputs || width * height * sizeof(T) > kStagedBytes))
    width /= 2;
  const Index columns = layer.groups * layer.inputs;
  launch(spline_weight_gradient<Order, T>, shares * columns * ceil_div(layer.outputs, width), width,
         width * (sizeof(Row<T>) + tap_bytes + height * sizeof(T)), layer, partials, shares);
  launch(spline_reduce<T>, ceil_div(columns * layer.outputs, kThreads), kThreads, 0, layer,
         static_cast<const T*>(partials), shares);
}

template <class Launch>
void run_layer(bool is_double, bool backward, const Words& words, Index partials, Index shares,
               const Launch& launch) {
  if (is_double)
    return run_spline<kMaxOrder>(layer_from<double>(words), backward,
                                 reinterpret_cast<double*>(partials), shares, launch);
  run_spline<kMaxOrder>(layer_from<float>(words), backward, reinterpret_cast<float*>(partials),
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
