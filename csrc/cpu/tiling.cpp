#include "tiling.h"

#include <algorithm>

#include "costs.h"

namespace kanops {
namespace {

// The numbers here were tuned on the processors named in costs.cpp. benchmarks/test_sweep.py shows
// what a change to them does.

// Waking the pool takes a few microseconds, so a shorter call stays on one thread.
constexpr double kLeastNanosecondsForThreads = 12e3;

// Rows are shared more finely until each thread has this many tasks, or a part's blocks get few.
constexpr Index kEnoughTasksPerThread = 4;
constexpr Index kLeastBlocksToHalve = 8;

// Threads that share rows need a copy of the gradients each. That pays only for few weights and
// enough rows.
constexpr Index kMostWeightsToCopy = 1 << 16;
constexpr Index kLeastRowsPerThread = 256;

// The sums of a task's outputs, or their gradients, stay in L2.
constexpr Index kMostForwardOutputs = 1024;
constexpr Index kMostBackwardOutputs = 128;

constexpr Index kL2UnitBytes = 512 << 10;
constexpr Index kAvx512Bytes = 64;

// The rows of a block are few enough for their bases to stay in L2.
constexpr Index kDenseRows = 512;
constexpr Index kWaveletForwardRows = 128;
constexpr Index kWaveletBackwardRows = 512;
constexpr Index kNarrowForwardRows = 256;
constexpr Index kNarrowBackwardVectors = 32;
constexpr Index kAvx2Lanes = 8;

// These bound the inputs of a chunk, or their features, for the same reason.
constexpr Index kUsualInputs = 16;
constexpr Index kMostStripInputs = 64;
constexpr Index kNarrowForwardFeatures = 256;
constexpr Index kNarrowBackwardFeaturesPerL2Unit = 144;

Index round_up(Index a, Index step) { return ceil_div(a, step) * step; }

Engine choose_engine(const Shape& s, RunOptions options, bool backward) {
  Engine best{};
  double least = -1;
  for (int n = 0; n <= int(Engine::wavelet); ++n) {
    const Engine engine = Engine(n);
    if (!can_run(engine, s, backward)) continue;
    if (n == options.engine) return engine;
    const double time = estimated_nanoseconds(engine, s, backward);
    if (least < 0 || time < least) {
      least = time;
      best = engine;
    }
  }
  return best;
}

Tiling choose_engine_and_threads(const Shape& s, RunOptions options, bool backward) {
  Tiling t{};
  t.engine = choose_engine(s, options, backward);
  const bool brief = estimated_nanoseconds(t.engine, s, backward) < kLeastNanosecondsForThreads;
  t.threads = brief ? 1 : options.threads;
  t.row_parts = 1;
  return t;
}

// The size of L2 in units of kL2UnitBytes. Processors with AVX-512 have at least two.
Index l2_units(const Shape& s) { return s.lanes * s.real_bytes == kAvx512Bytes ? 2 : 1; }

// The most rows in a block. The sparse engine wants many to each span.
Index most_rows(Engine engine, const Shape& s, bool backward) {
  if (engine == Engine::sparse) return kMaxRowBlock;
  if (engine == Engine::dense) return kDenseRows;
  if (engine == Engine::wavelet) return backward ? kWaveletBackwardRows : kWaveletForwardRows;
  if (backward) return kNarrowBackwardVectors * std::max(s.lanes, kAvx2Lanes);
  return kNarrowForwardRows;
}

// The inputs whose data fit in L2. It may be none.
Index inputs_in_l2(Engine engine, const Shape& s, Index rows, bool backward) {
  const Index l2_values = l2_units(s) * kL2UnitBytes / s.real_bytes;
  const Index usable_values = l2_values * 3 / 4;  // The rest is for x, y and what is prefetched.
  const Index passes = backward ? 2 : 1;
  const Index strip = s.strip_outputs();
  switch (engine) {
    case Engine::stream:
      return l2_values / 2 / (rows * (s.bases + 1));
    case Engine::narrow:
      if (backward) return kNarrowBackwardFeaturesPerL2Unit * l2_units(s) / s.bases;
      return kNarrowForwardFeatures / s.bases;
    case Engine::dense: {
      const Index values_per_input = passes * (rows + 2 * strip) * s.bases;
      return std::min(usable_values / values_per_input, kMostStripInputs);
    }
    case Engine::sparse: {
      const Index values_per_input = passes * (rows * (s.variant + 2) + 2 * strip * (s.bases + 2));
      return std::min(usable_values / values_per_input, kMostStripInputs);
    }
    default:
      return kUsualInputs;
  }
}

// The most inputs in a chunk. Each chunk costs a pass over y or dy.
Index most_inputs(Engine engine, const Shape& s, Index rows, bool backward) {
  return std::max<Index>(inputs_in_l2(engine, s, rows, backward), 1);
}

// Whole vectors of inputs are the quickest to transpose, and worth chunks an eighth larger.
Index inputs_per_chunk(const Shape& s, Index chunks) {
  const Index even = ceil_div(s.inputs, chunks);
  const Index whole = round_up(even, s.lanes);
  const bool as_many_chunks = ceil_div(s.inputs, whole) == chunks;
  return as_many_chunks && 8 * whole <= 9 * even ? whole : even;
}

// Splitting outputs repeats the expansion; splitting rows repeats the pass over the weights.
bool should_split_outputs(const Shape& s, Index rows, Index outputs, bool in_strips) {
  const bool few_rows = rows < 4 * s.lanes;
  if (few_rows) return outputs >= 2 * (in_strips ? s.lanes : 1);
  const bool weights_outweigh_rows = outputs * s.bases > 4 * rows;
  const bool wide = outputs >= 8 * s.lanes;
  return weights_outweigh_rows && wide;
}

}  // namespace

Index even_piece(Index total, Index most, Index step) {
  const Index pieces = ceil_div(total, std::max<Index>(most, 1));
  return round_up(ceil_div(total, pieces), step);
}

Index fill_threads(Index pieces, Index others, Index threads) {
  const Index tasks = pieces * others;
  if (tasks >= kManyTasksPerThread * threads) return pieces;
  return ceil_div(round_up(tasks, threads), others);
}

Tiling tile_forward(const Shape& s, RunOptions options) {
  Tiling t = choose_engine_and_threads(s, options, false);
  if (t.engine == Engine::direct || t.engine == Engine::stream) {
    t.row_block = s.rows;
    t.output_range = ceil_div(s.outputs, fill_threads(1, s.groups, t.threads));
    t.input_chunk = even_piece(s.inputs, most_inputs(t.engine, s, s.rows, false), s.lanes);
    return t;
  }
  Index blocks = ceil_div(s.rows, most_rows(t.engine, s, false));
  Index ranges = ceil_div(s.outputs, kMostForwardOutputs);
  const Index outputs = s.outputs / ranges;
  const bool in_strips = t.engine == Engine::sparse || t.engine == Engine::dense;
  if (should_split_outputs(s, s.rows / blocks, outputs, in_strips)) {
    ranges = fill_threads(ranges, blocks * s.groups, t.threads);
  } else {
    blocks = fill_threads(blocks, ranges * s.groups, t.threads);
  }
  t.row_block = round_up(ceil_div(s.rows, blocks), 2 * s.lanes);
  const bool whole_vectors = in_strips || outputs > 8 * s.lanes;
  t.output_range = round_up(ceil_div(s.outputs, ranges), whole_vectors ? s.lanes : 1);
  const Index chunks = ceil_div(s.inputs, most_inputs(t.engine, s, t.row_block, false));
  t.input_chunk = inputs_per_chunk(s, chunks);
  return t;
}

Tiling tile_backward(const Shape& s, RunOptions options) {
  Tiling t = choose_engine_and_threads(s, options, true);
  const Index block = most_rows(t.engine, s, true);
  Index chunks = ceil_div(s.inputs, most_inputs(t.engine, s, even_piece(s.rows, block), true));
  const bool few_weights = s.groups * s.inputs * s.outputs * s.bases <= kMostWeightsToCopy;
  if (few_weights && s.rows >= t.threads * kLeastRowsPerThread) {
    const Index tasks_per_part = chunks * s.groups;
    t.row_parts = fill_threads(1, tasks_per_part, t.threads);
    while (t.threads > 1 && t.row_parts * tasks_per_part < kEnoughTasksPerThread * t.threads &&
           s.rows >= kLeastBlocksToHalve * block * t.row_parts) {
      t.row_parts *= 2;
    }
  } else {
    chunks = fill_threads(chunks, s.groups, t.threads);
  }
  t.input_chunk = inputs_per_chunk(s, chunks);
  t.row_block = even_piece(ceil_div(s.rows, t.row_parts), block, 2 * s.lanes);
  t.output_range = even_piece(s.outputs, kMostBackwardOutputs, s.lanes);
  return t;
}

}  // namespace kanops
