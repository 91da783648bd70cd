// Tasks that share the rows need gradients of their own, which are added up in a fixed order.
#pragma once

#include "engines.h"

namespace kanops::KANOPS_TARGET {

// The first part writes the real gradients, and each other part a copy.
class PartialGradients {
 public:
  PartialGradients(const Call& call, Index parts) : call_(call), parts_(parts) {
    each_gradient([&](auto field, Index size) {
      prefer_huge_pages(call.grads.*field, size * sizeof(Real));
      copies_.*field = scratch_.take<Real>((parts - 1) * size);
    });
  }

  Gradients<Real> of_part(Index part) const {
    if (part == 0) return call_.grads;
    Gradients<Real> grads{};
    each_gradient(
        [&](auto field, Index size) { grads.*field = copies_.*field + (part - 1) * size; });
    return grads;
  }

  void add_up() const {
    each_gradient([&](auto field, Index size) {
      for (Index part = 1; part < parts_; ++part) {
        const Real* copy = copies_.*field + (part - 1) * size;
        for (Index i = 0; i < size; i += kLanes)
          add_first(call_.grads.*field + i, load_first(copy + i, size - i), size - i);
      }
    });
  }

 private:
  template <class Visit>
  void each_gradient(Visit visit) const {
    const Index outputs = call_.groups * call_.outputs;
    each_edge_gradient(
        call_, [&](auto field, Index size) { visit(field, outputs * call_.inputs * size); });
    if (call_.grads.bias) visit(&Edges<Real>::bias, outputs);
    if (call_.grads.table)
      visit(&Gradients<Real>::table, kRidgeFields * call_.groups * call_.inputs * call_.bases);
  }

  const Call& call_;
  const Index parts_;
  Scratch scratch_;
  Gradients<Real> copies_{};
};

}  // namespace kanops::KANOPS_TARGET
