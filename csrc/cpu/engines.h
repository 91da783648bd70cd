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

void direct_forward(const Task& task);
void stream_forward(const Task& task);

void narrow_forward(const Task& task);
void narrow_backward(const Task& task);

void dense_forward(const Task& task);
void dense_backward(const Task& task);

void sparse_forward(const Task& task);
void sparse_backward(const Task& task);

void wavelet_forward(const Task& task);
void wavelet_backward(const Task& task);

}  // namespace kanops::KANOPS_TARGET
