#include "tiling.h"

#include <algorithm>

namespace kanops {
namespace {

Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }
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

// Estimated cycles for one pass over one input of one row.
double dense_cycles(const Shape& s) {
  if (s.kind == Kind::wavelet) return 8.0 * s.outputs / s.lanes;
  return ((s.bases + 1) * (0.6 * s.outputs + 2.5) + 10) / s.lanes;
}

double sparse_cycles(const Shape& s) {
  const double packing =
      0.6 * (s.bases + 1) * round_up(s.outputs, s.lanes) / std::min<Index>(s.rows, 512);
  return 0.65 * (s.variant + 2) * ceil_div(s.outputs, s.lanes) + 8 + packing;
}

Tiling start(const Shape& s, int threads) {
  Tiling t{};
  const double padding = double(round_up(s.rows, 2 * s.lanes)) / s.rows;
  const double dense = dense_cycles(s) * padding;
  const bool sparse = s.kind == Kind::spline && sparse_cycles(s) < dense;
  t.engine = sparse ? Engine::sparse : Engine::dense;
  // Waking the pool costs a few microseconds.
  const double cycles = (sparse ? sparse_cycles(s) : dense) * s.rows * s.groups * s.inputs;
  t.threads = cycles < 40e3 ? 1 : threads;
  t.row_parts = 1;
  return t;
}

// Wide tiles amortise the broadcasts, but the weights of several inputs must fit in L1 together.
void size_sparse_tile(const Shape& s, Index outputs, Tiling& t) {
  const Index l1_bytes = 22 << 10;
  const Index column_bytes = (s.bases + 2) * s.lanes * s.real_bytes;
  const Index widest = std::clamp<Index>(l1_bytes / (3 * column_bytes) / 2 * 2, 6, kMaxTileVectors);
  const Index vectors = ceil_div(outputs, s.lanes);
  t.tile_vectors = vectors <= widest ? vectors : even_piece(vectors, widest, 2);
  t.hot_inputs = std::max<Index>(1, l1_bytes / (column_bytes * t.tile_vectors));
}

// The size of L2 in units of 512 kB. Processors with AVX-512 have at least two.
Index l2_units(const Shape& s) { return s.lanes * s.real_bytes == 64 ? 2 : 1; }

// The taps and weights of a chunk share L2 with a tile of y or dy.
Index sparse_chunk(const Shape& s) { return std::clamp<Index>(320 / s.bases, 1, 12) * l2_units(s); }

Index dense_chunk(const Shape& s, Index features) {
  return s.kind == Kind::wavelet ? 16 : std::max<Index>(1, features / s.bases);
}

}  // namespace

Tiling tile_forward(const Shape& s, int threads) {
  Tiling t = start(s, threads);
  if (s.rows <= kMaxDirectRows && (s.rows < s.lanes || s.kind == Kind::spline)) {
    t.engine = Engine::direct;
    if (s.rows * s.groups * s.inputs * s.outputs < 16384) t.threads = 1;
    t.row_block = s.rows;
    t.output_range = ceil_div(s.outputs, fill_threads(1, s.groups, t.threads));
    return t;
  }
  const bool sparse = t.engine == Engine::sparse;
  Index blocks = ceil_div(s.rows, sparse ? 512 : 128);
  Index ranges = ceil_div(s.outputs, sparse ? 48 * s.lanes : 1024);
  // Splitting outputs repeats the expansion; splitting rows repeats the pass over the weights.
  if (s.rows / blocks * 4 < s.outputs / ranges * s.bases && s.outputs >= 16 * s.lanes) {
    ranges = fill_threads(ranges, blocks * s.groups, t.threads);
  } else {
    blocks = fill_threads(blocks, ranges * s.groups, t.threads);
  }
  t.row_block = round_up(ceil_div(s.rows, blocks), 2 * s.lanes);
  t.output_range = round_up(ceil_div(s.outputs, ranges), s.lanes);
  t.input_chunk = even_piece(s.inputs, sparse ? sparse_chunk(s) : dense_chunk(s, 256));
  if (sparse) size_sparse_tile(s, std::min(t.output_range, s.outputs), t);
  return t;
}

Tiling tile_backward(const Shape& s, int threads) {
  Tiling t = start(s, threads);
  const bool sparse = t.engine == Engine::sparse;
  const Index block = sparse ? 512 : 32 * std::max<Index>(s.lanes, 8);
  Index chunks = ceil_div(s.inputs, sparse ? sparse_chunk(s) : dense_chunk(s, 144 * l2_units(s)));
  // Threads split the inputs where they can: sharing rows costs a copy of the gradients each.
  const bool small = s.groups * s.inputs * s.outputs * s.bases <= 1 << 16;
  if (small && s.rows >= t.threads * block / 2) {
    t.row_parts = fill_threads(1, chunks * s.groups, t.threads);
    while (t.threads > 1 && t.row_parts * chunks * s.groups < 4 * t.threads &&
           s.rows >= 8 * block * t.row_parts) {
      t.row_parts *= 2;
    }
  } else {
    chunks = fill_threads(chunks, s.groups, t.threads);
  }
  t.input_chunk = ceil_div(s.inputs, chunks);
  t.row_block = even_piece(ceil_div(s.rows, t.row_parts), block, 2 * s.lanes);
  t.output_range = even_piece(s.outputs, 128, s.lanes);
  if (sparse) size_sparse_tile(s, s.outputs, t);
  return t;
}

}  // namespace kanops
