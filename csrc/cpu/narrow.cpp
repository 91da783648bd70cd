// The narrow engine. With rows in the lanes, a layer with few outputs wastes none of them.
#include "engines.h"
#include "expansions.h"
#include "matmul.h"

namespace kanops::KANOPS_TARGET {

namespace {

struct Matrix {
  const Real* data;
  Index stride;
};

// The weights of some edges as (outputs, inputs * bases), times their scale if there is one.
Matrix effective_weights(const Task& task, Range outputs, Range inputs, Real* buffer) {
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

// The bases and the SiLU of a chunk of inputs for a block of rows, or their gradients.
struct Features {
  Panels phi, activated;

  Features(const Task& task, Scratch& scratch)
      : phi(Panels::take(scratch, task.tiling.row_block,
                         task.tiling.input_chunk * task.call.bases)),
        activated(Panels::take(scratch, task.tiling.row_block, task.tiling.input_chunk)) {}

  void fill(const Task& task, const Inputs& chunk, Range inputs, Index vectors) const {
    const Expansion expansion = expansion_of(task.call);
    for (Index i = 0; i < inputs.count; ++i)
      expansion.expand(chunk.column(task, inputs, i, {0, vectors}, phi.from(i * task.call.bases)));
    if (task.call.edges.base) chunk.activate(task, inputs.count, vectors, activated);
  }
};

Real* take_weight_buffer(const Task& task, Scratch& scratch, Index outputs) {
  const Index size = outputs * task.tiling.input_chunk * task.call.bases + kLanes;
  return scratch.take<Real>(task.call.edges.scale ? size : 0);
}

}  // namespace

void narrow_forward(const Task& task) {
  const Call& call = task.call;
  const Range outputs = task.outputs;
  Scratch scratch;
  const Inputs given(task, scratch, task.tiling.input_chunk);
  const Features chunk(task, scratch);
  const Panels y = Panels::take(scratch, task.rows.count, outputs.count);
  Real* scaled = take_weight_buffer(task, scratch, outputs.count);
  const RowBlock block(call, task.group, task.rows);

  for (Index start = 0; start < call.inputs; start += task.tiling.input_chunk) {
    const Range inputs = task.inputs.piece(start, task.tiling.input_chunk);
    given.load(block, inputs);
    chunk.fill(task, given, inputs, block.vectors);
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

void narrow_backward(const Task& task) {
  const Call& call = task.call;
  const Tiling& tiling = task.tiling;
  const Range inputs = task.inputs;
  const Index features = inputs.count * call.bases;
  const Expansion expansion = expansion_of(call);
  Scratch scratch;
  const Inputs given(task, scratch, tiling.input_chunk);
  const Panels dx = Panels::take(scratch, tiling.row_block, tiling.input_chunk);
  const Features chunk(task, scratch), gradient(task, scratch);
  const Panels dy = Panels::take(scratch, tiling.row_block, tiling.output_range);
  Real* scaled = take_weight_buffer(task, scratch, tiling.output_range);
  clear_gradients(task);
  Real* strip = scratch.take<Real>(tiling.output_range * kProductRows);

  for (Index first_row = 0; first_row < task.rows.count; first_row += tiling.row_block) {
    const RowBlock block(call, task.group, task.rows.piece(first_row, tiling.row_block));
    given.load(block, inputs);
    if (task.grads.weight || task.grads.base) chunk.fill(task, given, inputs, block.vectors);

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
      expansion.contract(given.column(task, inputs, i, {0, block.vectors}, {}),
                         gradient.phi.from(i * call.bases), dx.from(i));
      if (!call.edges.base) continue;
      for (Index v = 0; v < block.vectors; ++v) {
        dx.at(i, v) +=
            gradient.activated.at(i, v) * silu_derivative(given.x.at(i, v), call.by_x + 1);
      }
    }
    block.store_dx(inputs, dx);
  }
  if (task.splits_gradient()) apply_scale_rule(task);
}

}  // namespace kanops::KANOPS_TARGET
