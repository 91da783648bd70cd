// The dense engine: expand a block of rows in cache and multiply it at once.
#pragma once

#include "expansions.h"
#include "matmul.h"

namespace kanops::KANOPS_TARGET {

struct Matrix {
  const Real* data;
  Index stride;
};

// The weights of some edges as (outputs, inputs * bases), times their scale if there is one.
inline Matrix effective_weights(const Task& task, Range outputs, Range inputs, Real* buffer) {
  const Call& call = task.call;
  const Index bases = call.bases;
  if (!call.edges.scale)
    return {call.edges.weight + task.edge(outputs.first, inputs.first) * bases,
            call.inputs * bases};
  Real* to = buffer;
  for (Index o = outputs.first; o < outputs.end(); ++o) {
    for (Index e = task.edge(o, inputs.first); e < task.edge(o, inputs.end()); ++e, to += bases) {
      for (Index m = 0; m < bases; m += kLanes) {
        store(to + m,
              load_first(call.edges.weight + e * bases + m, bases - m) * call.edges.scale[e]);
      }
    }
  }
  return {buffer, inputs.count * bases};
}

// A chunk of inputs for a block of rows, with its bases and its SiLU.
struct Expanded {
  Panels x, phi, activated;

  Expanded(const Task& task, Scratch& scratch)
      : x(Panels::take(scratch, task.tiling.row_block, task.tiling.input_chunk)),
        phi(Panels::take(scratch, task.tiling.row_block,
                         task.tiling.input_chunk * task.call.bases)),
        activated(Panels::take(scratch, task.tiling.row_block, task.tiling.input_chunk)) {}

  Column column(const Task& task, const RowBlock& block, Range inputs, Index i) const {
    return {task, inputs.first + i, block.vectors, x.from(i), phi.from(i * task.call.bases)};
  }

  void fill(const Task& task, const RowBlock& block, Range inputs) const {
    block.load_x(inputs, x);
    const Expansion expansion = expansion_of(task.call.kind);
    for (Index i = 0; i < inputs.count; ++i) expansion.expand(column(task, block, inputs, i));
    if (!task.call.edges.base) return;
    for (Index v = 0; v < block.vectors; ++v) {
      for (Index i = 0; i < inputs.count; ++i) activated.at(i, v) = silu(x.at(i, v));
    }
  }
};

inline Real* take_weight_buffer(const Task& task, Scratch& scratch, Index outputs) {
  const Index size = outputs * task.tiling.input_chunk * task.call.bases + kLanes;
  return scratch.take<Real>(task.call.edges.scale ? size : 0);
}

inline void dense_forward(const Task& task) {
  const Call& call = task.call;
  const Range outputs = task.outputs;
  Scratch scratch;
  const Expanded chunk(task, scratch);
  const Panels y = Panels::take(scratch, task.rows.count, outputs.count);
  Real* scaled = take_weight_buffer(task, scratch, outputs.count);
  const RowBlock block(call, task.group, task.rows);

  for (Index start = 0; start < call.inputs; start += task.tiling.input_chunk) {
    const Range inputs = task.inputs.piece(start, task.tiling.input_chunk);
    chunk.fill(task, block, inputs);
    const Matrix w = effective_weights(task, outputs, inputs, scaled);
    multiply(w.data, w.stride, outputs.count, inputs.count * call.bases, chunk.phi, y,
             block.vectors, start > 0);
    if (call.edges.base) {
      multiply(call.edges.base + task.edge(outputs.first, start), call.inputs, outputs.count,
               inputs.count, chunk.activated, y, block.vectors, true);
    }
  }
  block.store_y(outputs, y);
}

inline void dense_backward(const Task& task) {
  const Call& call = task.call;
  const Tiling& tiling = task.tiling;
  const Range inputs = task.inputs;
  const Index features = inputs.count * call.bases;
  const Expansion expansion = expansion_of(call.kind);
  Scratch scratch;
  const Expanded chunk(task, scratch), gradient(task, scratch);
  const Panels dy = Panels::take(scratch, tiling.row_block, tiling.output_range);
  Real* scaled = take_weight_buffer(task, scratch, tiling.output_range);
  Real* strip = scratch.take<Real>(tiling.output_range * kProductRows);

  for (Index first_row = 0; first_row < task.rows.count; first_row += tiling.row_block) {
    const RowBlock block(call, task.group, task.rows.piece(first_row, tiling.row_block));
    chunk.fill(task, block, inputs);

    for (Index start = 0; start < call.outputs; start += tiling.output_range) {
      const Range outputs = task.outputs.piece(start, tiling.output_range);
      const Index corner = task.edge(start, inputs.first);
      block.load_dy(outputs, dy);
      if (task.grads.weight) {
        add_dots(dy, outputs.count, chunk.phi, features, block.vectors,
                 task.grads.weight + corner * call.bases, call.inputs * call.bases);
      }
      if (task.grads.base) {
        add_dots(dy, outputs.count, chunk.activated, inputs.count, block.vectors,
                 task.grads.base + corner, call.inputs);
      }
      if (!call.dx) continue;
      const Matrix w = effective_weights(task, outputs, inputs, scaled);
      multiply_transposed(w.data, w.stride, features, outputs.count, dy, gradient.phi,
                          block.vectors, start > 0, strip);
      if (call.edges.base) {
        multiply_transposed(call.edges.base + corner, call.inputs, inputs.count, outputs.count, dy,
                            gradient.activated, block.vectors, start > 0, strip);
      }
    }

    if (!call.dx) continue;
    for (Index i = 0; i < inputs.count; ++i) {
      expansion.contract(chunk.column(task, block, inputs, i), gradient.phi.from(i * call.bases),
                         gradient.x.from(i));
      if (!call.edges.base) continue;
      for (Index v = 0; v < block.vectors; ++v) {
        gradient.x.at(i, v) += gradient.activated.at(i, v) * silu_slope(chunk.x.at(i, v));
      }
    }
    block.store_dx(inputs, gradient.x);
  }
}

}  // namespace kanops::KANOPS_TARGET
