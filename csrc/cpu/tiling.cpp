#include "tiling.h"

#include <algorithm>

#include "costs.h"

namespace kanops {
namespace {

Index round_up(Index a, Index step) { return ceil_div(a, step) * step; }

// The size of equal pieces of `total`, in whole steps, none much larger than `most`.
Index even_piece(Index total, Index most, Index step = 1) {
  return round_up(ceil_div(total, ceil_div(total, std::max<Index>(most, 1))), step);
}

// The next count of pieces from `pieces` that, with `others` tasks for each, keeps all threads
// busy.
Index fill_threads(Index pieces, Index others, Index threads) {
  const Index tasks = pieces * others;
  return tasks >= 8 * threads ? pieces : ceil_div(round_up(tasks, threads), others);
}

Tiling start(const Shape& s, Wishes wishes, bool backward) {
  Tiling t{};
  double least = -1;
  for (int n = 0; n <= int(Engine::wavelet); ++n) {
    if (!can_run(Engine(n), s, backward)) continue;
    const double time = estimated_nanoseconds(Engine(n), s, backward);
    if (least < 0 || time < least || n == wishes.engine) least = time, t.engine = Engine(n);
    if (n == wishes.engine) break;
  }
  t.threads = least < 12e3 ? 1 : wishes.threads;  // waking the pool takes a few microseconds
  t.row_parts = 1;
  return t;
}

// The size of L2 in units of 512 kB. Processors with AVX-512 have at least two.
Index l2_units(const Shape& s) { return s.lanes * s.real_bytes == 64 ? 2 : 1; }

// The most rows in a block. The sparse engine wants many to each span, and the others few enough
// for their bases to stay in L2.
Index most_rows(Engine engine, const Shape& s, bool backward) {
  if (engine == Engine::sparse) return kMaxRowBlock;
  if (engine == Engine::dense) return 512;
  if (engine == Engine::wavelet) return backward ? 512 : 128;
  return backward ? 32 * std::max<Index>(s.lanes, 8) : 256;
}

// The most inputs in a chunk. Each chunk costs a pass over y or dy.
Index most_inputs(Engine engine, const Shape& s, Index rows, bool backward) {
  const Index values = (l2_units(s) << 19) / s.real_bytes;  // that L2 holds
  const Index strip = s.registers / 8 * s.lanes, passes = 1 + backward;
  Index most = 16;
  if (engine == Engine::stream) most = values / 2 / (rows * (s.bases + 1));
  if (engine == Engine::narrow) most = (backward ? 144 * l2_units(s) : 256) / s.bases;
  if (engine == Engine::dense)
    most = std::min<Index>(values * 3 / 4 / ((rows + 2 * strip) * passes * s.bases), 64);
  if (engine == Engine::sparse) {
    const Index each = passes * (rows * (s.variant + 2) + 2 * strip * (s.bases + 2));
    most = std::min<Index>(values * 3 / 4 / each, 64);
  }
  return std::max<Index>(most, 1);
}

// Whole vectors of inputs are the quickest to transpose.
Index chunk_of(const Shape& s, Index chunks) {
  const Index even = ceil_div(s.inputs, chunks), whole = round_up(even, s.lanes);
  return ceil_div(s.inputs, whole) == chunks && 8 * whole <= 9 * even ? whole : even;
}

}  // namespace

Tiling tile_forward(const Shape& s, Wishes wishes) {
  Tiling t = start(s, wishes, false);
  if (t.engine == Engine::direct || t.engine == Engine::stream) {
    t.row_block = s.rows;
    t.output_range = ceil_div(s.outputs, fill_threads(1, s.groups, t.threads));
    t.input_chunk = even_piece(s.inputs, most_inputs(t.engine, s, s.rows, false), s.lanes);
    return t;
  }
  Index blocks = ceil_div(s.rows, most_rows(t.engine, s, false));
  Index ranges = ceil_div(s.outputs, 1024);
  // Splitting outputs repeats the expansion; splitting rows repeats the pass over the weights.
  const Index rows = s.rows / blocks, outputs = s.outputs / ranges;
  const bool in_strips = t.engine == Engine::sparse || t.engine == Engine::dense;
  const bool by_outputs = rows < 4 * s.lanes
                              ? outputs >= 2 * (in_strips ? s.lanes : 1)
                              : outputs * s.bases > 4 * rows && outputs >= 8 * s.lanes;
  if (by_outputs) {
    ranges = fill_threads(ranges, blocks * s.groups, t.threads);
  } else {
    blocks = fill_threads(blocks, ranges * s.groups, t.threads);
  }
  t.row_block = round_up(ceil_div(s.rows, blocks), 2 * s.lanes);
  t.output_range =
      round_up(ceil_div(s.outputs, ranges), in_strips || outputs > 8 * s.lanes ? s.lanes : 1);
  t.input_chunk = chunk_of(s, ceil_div(s.inputs, most_inputs(t.engine, s, t.row_block, false)));
  return t;
}

Tiling tile_backward(const Shape& s, Wishes wishes) {
  Tiling t = start(s, wishes, true);
  const Index block = most_rows(t.engine, s, true);
  Index chunks = ceil_div(s.inputs, most_inputs(t.engine, s, even_piece(s.rows, block), true));
  // Threads split the inputs where they can: sharing rows costs a copy of the gradients each.
  const bool small = s.groups * s.inputs * s.outputs * s.bases <= 1 << 16;
  if (small && s.rows >= t.threads * 256) {
    t.row_parts = fill_threads(1, chunks * s.groups, t.threads);
    while (t.threads > 1 && t.row_parts * chunks * s.groups < 4 * t.threads &&
           s.rows >= 8 * block * t.row_parts) {
      t.row_parts *= 2;
    }
  } else {
    chunks = fill_threads(chunks, s.groups, t.threads);
  }
  t.input_chunk = chunk_of(s, chunks);
  t.row_block = even_piece(ceil_div(s.rows, t.row_parts), block, 2 * s.lanes);
  t.output_range = even_piece(s.outputs, 128, s.lanes);
  return t;
}

}  // namespace kanops
