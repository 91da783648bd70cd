// The bases of the narrow, dense and stream engines. For one input of a block of rows, and with
// d the call's order of derivative, each gives
//   expand:   phi[m] = the d-th derivative of basis m at x, times the multiplier
//   contract: dx = the sum over m of dphi[m] * the next derivative of basis m at x
#pragma once

#include "elementary.h"
#include "rows.h"

namespace kanops::KANOPS_TARGET {

struct Column {
  const Task& task;
  Index input, vectors;
  Panels x, multiplier, phi;  // the multiplier may have no data
  Index skipped = 0;          // 1 if phi and dphi leave out a constant first basis

  int order() const { return task.call.by_x; }
  KANOPS_INLINE Vec factor(Index v) const {
    return multiplier.data ? multiplier.at(0, v) : splat(1);
  }
};

inline bool has_constant_basis(const Task& task) {
  return task.call.kind == Kind::polynomial && task.call.bases > 1 && task.table()[0] == 0;
}

struct Expansion {
  void (*expand)(const Column&);
  void (*contract)(const Column&, Panels dphi, Panels dx);
};

Expansion expansion_of(const Call& call);

// A chunk of inputs for a block of rows, with the rows in the lanes.
struct Inputs {
  Panels x, multiplier{};

  Inputs(const Task& task, Scratch& scratch, Index columns)
      : x(Panels::take(scratch, task.tiling.row_block, columns)) {
    if (task.call.multiplier) multiplier = Panels::take(scratch, task.tiling.row_block, columns);
  }

  void load(const RowBlock& block, Range inputs) const {
    block.load_x(inputs, x);
    if (multiplier.data) block.load_multiplier(inputs, multiplier);
  }

  // The i-th of the chunk's inputs, from an even vector on.
  Column column(const Task& task, Range inputs, Index i, Range vectors, Panels phi,
                Index skipped = 0) const {
    const auto part = [&](Panels all) {
      return all.data ? Panels{&all.at(i, vectors.first), all.stride} : all;
    };
    return {task, inputs.first + i, vectors.count, part(x), part(multiplier), phi, skipped};
  }

  // What multiplies the base weights.
  void activate(const Task& task, Index inputs, Index vectors, Panels to) const {
    const int order = task.call.by_x;
    for (Index v = 0; v < vectors; ++v) {
      for (Index i = 0; i < inputs; ++i) {
        const Vec value = silu_derivative(x.at(i, v), order);
        to.at(i, v) = multiplier.data ? value * multiplier.at(i, v) : value;
      }
    }
  }
};

}  // namespace kanops::KANOPS_TARGET
