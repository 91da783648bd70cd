// Each engine runs one task at a time. tiling.h says what each is for.
#pragma once

#include "rows.h"

namespace kanops::KANOPS_TARGET {

// Calls visit(gradient, values in it for each edge) for the wanted gradients of the edges.
template <class Visit>
void each_edge_gradient(const Call& call, Visit visit) {
  if (call.grads.weight) visit(&Edges<Real>::weight, call.bases);
  for (auto field : {&Edges<Real>::scale, &Edges<Real>::shift, &Edges<Real>::base}) {
    if (call.grads.*field) visit(field, 1);
  }
}

inline void clear_gradients(const Task& task) {
  each_edge_gradient(task.call, [&](auto field, Index size) {
    for (Index o = 0; o < task.outputs.count; ++o) {
      std::memset(task.grads.*field + task.edge(o, task.inputs.first) * size, 0,
                  task.inputs.count * size * sizeof(Real));
    }
  });
}

// The task's weight gradient holds that of scale * weight. Splits it between the two.
inline void apply_scale_rule(const Task& task) {
  const Edges<const Real>& edges = task.call.edges;
  const Index bases = task.call.bases;
  for (Index o = 0; o < task.outputs.count; ++o) {
    for (Index e = task.edge(o, task.inputs.first); e < task.edge(o, task.inputs.end()); ++e) {
      Real* gradient = task.grads.weight + e * bases;
      const Real* weight = edges.weight + e * bases;
      const Real scale = edges.scale[e];
      Vec total{};
      Index m = 0;
      for (; m + kLanes <= bases; m += kLanes) {
        total += load(gradient + m) * load(weight + m);
        store(gradient + m, load(gradient + m) * scale);
      }
      Real rest = 0;
      for (; m < bases; ++m) {
        rest += gradient[m] * weight[m];
        gradient[m] *= scale;
      }
      if (task.grads.scale) task.grads.scale[e] = sum(total) + rest;
    }
  }
}

void direct_forward(const Task& task);
void stream_forward(const Task& task);

void narrow_forward(const Task& task);
void narrow_backward(const Task& task);

void dense_forward(const Task& task);
void dense_backward(const Task& task);

void sparse_forward(const Task& task);
void sparse_backward(const Task& task);

void window_forward(const Task& task);
void window_backward(const Task& task);

void wavelet_forward(const Task& task);
void wavelet_backward(const Task& task);

}  // namespace kanops::KANOPS_TARGET
