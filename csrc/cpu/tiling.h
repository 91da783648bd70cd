// Which engine runs a call, and how the call is cut into tasks. No kernel holds such a choice.
#pragma once

#include "../common/layer.h"

namespace kanops {

enum class Engine {
  direct,  // a few rows, forward only: reads the weights where they lie
  dense,   // lanes across rows: expands every basis in cache, then multiplies
  sparse,  // lanes across outputs: only the order + 1 splines that are non-zero
};

constexpr Index kMaxRowBlock = 1024;
constexpr Index kMaxDirectRows = 4;
constexpr Index kMaxTileVectors = 12;

struct Shape {
  Kind kind;
  Index variant, rows, groups, inputs, outputs, bases;
  Index lanes, real_bytes;
};

struct Tiling {
  Engine engine;
  int threads;
  Index row_block;     // rows expanded at a time
  Index input_chunk;   // inputs expanded at a time; backward, also the inputs of a task
  Index output_range;  // forward: the outputs of a task; dense backward: outputs held at a time
  Index row_parts;     // backward: tasks that share the rows, each with gradients of its own
  Index tile_vectors;  // sparse: outputs held in registers
  Index hot_inputs;    // sparse: inputs whose weights are held in L1
};

Tiling tile_forward(const Shape& shape, int threads);
Tiling tile_backward(const Shape& shape, int threads);

}  // namespace kanops
