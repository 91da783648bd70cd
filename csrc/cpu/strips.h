// The loops of the two engines that hold a strip of outputs in the lanes.
//
// `Rows` is a block of rows on a chunk of inputs, in the form that an engine multiplies:
//   Rows(task, scratch, values wanted, slopes wanted)
//   fill(block, inputs)
//   add_values(tile, outputs, y, lookahead)
//   sum_gradients(tile, outputs, dy, the tile of gradients, lookahead)   and adds to its own dx
//   store_dx(block, inputs)
#pragma once

#include "packing.h"

namespace kanops::KANOPS_TARGET {

template <class Rows>
void forward_by_strips(const Task& task) {
  const Index chunk = task.tiling.input_chunk;
  const RowBlock block(task.call, task.group, task.rows);
  const Index strips = ceil_div(task.outputs.count, kStripVectors * kLanes);
  Scratch scratch;
  Rows rows(task, scratch, true, false);
  const Tile tile(task, scratch);
  Lookahead ahead(scratch);
  // With one chunk, a strip is finished before the next starts.
  const Index apart = chunk < task.inputs.count ? block.count : 0;
  Strip* const sums = scratch.take<Strip>(block.count + (strips - 1) * apart);

  for (Index start = 0; start < task.inputs.count; start += chunk) {
    const Range inputs = task.inputs.piece(start, chunk);
    const Range next_inputs = task.inputs.piece(start + chunk, chunk);
    rows.fill(block, inputs);
    Strip* y = sums;
    Range first_strip{};
    each_strip(task.outputs, [&](Range outputs, Range next) {
      if (!first_strip.count) first_strip = outputs;
      tile.read(task, outputs, inputs);
      if (start == 0) std::memset(y, 0, block.count * sizeof(Strip));
      ahead.clear();
      if (next.count) {
        look_ahead(ahead, task, task.call.edges, next, inputs);
      } else {
        look_ahead(ahead, task, task.call.edges, first_strip, next_inputs);
      }
      rows.add_values(tile, outputs, y, ahead);
      if (next_inputs.count <= 0) store_strip(block, outputs, y);
      y += apart;
    });
  }
}

template <class Rows>
void backward_by_strips(const Task& task) {
  const Call& call = task.call;
  const Index row_block = task.tiling.row_block;
  const Range inputs = task.inputs;
  const bool weights_wanted = task.grads.weight || task.grads.base;
  const bool weights_read = call.dx || task.splits_gradient();
  Scratch scratch;
  Rows rows(task, scratch, weights_wanted, call.dx);
  const Tile tile(task, scratch), sums(task, scratch);
  Lookahead ahead(scratch);
  Strip* const dy = scratch.take<Strip>(row_block);

  for (Index first_row = 0; first_row < task.rows.count; first_row += row_block) {
    const RowBlock block(call, task.group, task.rows.piece(first_row, row_block));
    rows.fill(block, inputs);
    each_strip(task.outputs, [&](Range outputs, Range next) {
      copy_dy(block, outputs, dy);
      if (weights_read) tile.read(task, outputs, inputs);
      ahead.clear();
      look_ahead(ahead, task, task.grads, outputs, inputs);
      if (weights_read) look_ahead(ahead, task, call.edges, next, inputs);
      rows.sum_gradients(tile, outputs, dy, sums, ahead);
      if (weights_wanted) sums.write(task, outputs, first_row > 0);
    });
    if (call.dx) rows.store_dx(block, inputs);
  }
}

}  // namespace kanops::KANOPS_TARGET
