// Which engine runs a call, and how the call is cut into tasks. No kernel holds such a choice.
#pragma once

#include "../common/layer.h"

namespace kanops {

// An engine is one loop nest of the CPU back end.
enum class Engine {
  direct,   // forward only: one row at a time
  stream,   // forward only: every basis, with the lanes along the weights as they lie
  narrow,   // every basis, with rows in the lanes
  dense,    // every basis, with outputs in the lanes
  sparse,   // only the order + 1 splines that are non-zero, with outputs in the lanes
  window,   // only those splines, which lie in the lanes themselves
  wavelet,  // each edge on its own, with rows in the lanes
};

// With this many tasks for each thread, an uneven last round no longer matters.
constexpr Index kManyTasksPerThread = 8;

constexpr Index kMaxRowBlock = 1024;
constexpr int kWindow = 4;  // The window engine reads this many neighbouring bases at once.

// Always inlined: a shared copy might be one that was compiled for a wider instruction set.
__attribute__((always_inline)) constexpr Index ceil_div(Index a, Index b) {
  return (a + b - 1) / b;
}

// The size of equal pieces of `total`, in whole steps, none much larger than `most`.
Index even_piece(Index total, Index most, Index step = 1);

// The next count of pieces from `pieces` that keeps all threads busy, with `others` tasks for each.
Index fill_threads(Index pieces, Index others, Index threads);

struct Shape {
  Kind kind;
  Index variant, rows, groups, inputs, outputs, bases;
  bool derivative;
  Index lanes, registers, real_bytes;

  // A strip of outputs takes an eighth of the registers.
  __attribute__((always_inline)) Index strip_outputs() const { return registers / 8 * lanes; }
};

struct RunOptions {
  int threads;
  int engine;  // to be used if it can run the call; negative leaves the choice open
};

struct Tiling {
  Engine engine;
  int threads;
  Index row_block;     // rows expanded at a time
  Index input_chunk;   // inputs expanded at a time; backward, also the inputs of a task
  Index output_range;  // forward: the outputs of a task; narrow backward: outputs held at a time
  Index row_parts;     // backward: tasks that share the rows, each with gradients of its own
};

Tiling tile_forward(const Shape& shape, RunOptions options);
Tiling tile_backward(const Shape& shape, RunOptions options);

}  // namespace kanops
