// Runs a frozen layer's call, and cuts it into tasks. The figures are from a Zen 3 with AVX2.
#include "tables.h"

#include <algorithm>

#include "runtime.h"
#include "targets.h"

namespace kanops {
namespace {

// A task reads its share of the taps once, so more rows hide that better. Its sums, of up to 2 MB,
// are swept once for each run of inputs.
constexpr Index kMostRows = 512;
constexpr Index kMostStrips = 32;

// Threads that share rows each read all the taps, and those that share strips each place all the
// inputs. With fewer rows than this to a thread, the taps cost more.
constexpr Index kLeastRowsPerThread = 256;

// Waking the threads takes a few microseconds, which is the time of this many edges of one row.
constexpr Index kLeastEdgesForThreads = 1 << 15;

// Taps that stay in L2 from one call to the next need no prefetching.
constexpr Index kL2Bytes = 512 << 10;

// One input's weights lie far apart, so its edges take as long as those of many in a whole row.
constexpr Index kInputsPerOutlier = 32;

template <class T>
Tables<T> unpack_tables(const PackedTables& packed) {
  const auto [rows, groups, inputs, outputs, cells, taps, ranges, scales, x, y] = packed;
  const auto real = [](Index address) { return reinterpret_cast<T*>(address); };
  return {rows,         groups,       inputs,  outputs, cells, reinterpret_cast<const Tap*>(taps),
          real(ranges), real(scales), real(x), real(y)};
}

template <class T>
void fill(const Kernels<T>& kernels, const Tables<T>& tables, const ExactLayer& exact,
          int threads) {
  if (!tables.rows || !kernels.look_up(tables, threads)) return;
  const auto [layer, offsets] = exact();
  kernels.add_outliers(tables, layer_from<T>(layer), reinterpret_cast<const T*>(offsets), threads);
}

template <class T>
void run(const Kernels<T>& kernels, const Tables<T>& all, const PackedRowList& row_list,
         const ExactLayer& exact, int threads) {
  if (!row_list[0]) return fill(kernels, all, exact, threads);
  const auto* pairs = reinterpret_cast<const Index*>(row_list[0]);
  const auto* bounds = reinterpret_cast<const Index*>(row_list[1]);
  const Index top_k = row_list[2];
  const auto* gates = reinterpret_cast<const T*>(row_list[3]);
  check_row_list(pairs, bounds, all.rows * top_k);
  pairs += bounds[0];

  Scratch scratch;
  Tables<T> own = all;
  own.rows = bounds[1] - bounds[0];
  T* x = scratch.take<T>(own.rows * own.inputs);
  for (Index n = 0; n < own.rows; ++n)
    std::copy_n(all.x + pairs[n] / top_k * all.inputs, all.inputs, x + n * all.inputs);
  own.x = x;
  own.y = scratch.take<T>(own.rows * own.outputs);
  fill(kernels, own, exact, threads);
  for (Index n = 0; n < own.rows; ++n) {
    T* y = all.y + pairs[n] / top_k * all.outputs;
    const T gate = gates[pairs[n]];
    for (Index o = 0; o < all.outputs; ++o) y[o] += gate * own.y[n * all.outputs + o];
  }
}

}  // namespace

void run_tables(const Target& target, bool is_double, const PackedTables& tables,
                const PackedRowList& row_list, const ExactLayer& exact, int threads) {
  if (is_double) return run(target.f64, unpack_tables<double>(tables), row_list, exact, threads);
  run(target.f32, unpack_tables<float>(tables), row_list, exact, threads);
}

TableTiling tile_tables(Index rows, Index groups, Index inputs, Index outputs, Index cells,
                        int threads) {
  if (rows * groups * inputs * outputs < kLeastEdgesForThreads) threads = 1;
  const Index strips = ceil_div(outputs, kTableStrip);
  Index row_blocks = ceil_div(rows, kMostRows);
  Index strip_blocks = ceil_div(strips, kMostStrips);
  if (rows < threads * kLeastRowsPerThread)
    strip_blocks = std::min(strips, fill_threads(strip_blocks, groups * row_blocks, threads));
  const Index strip_block = ceil_div(strips, strip_blocks);
  row_blocks = fill_threads(row_blocks, groups * ceil_div(strips, strip_block), threads);
  const Index row_block = ceil_div(rows, row_blocks);
  Prefetch prefetch = Prefetch::whole_tile;
  if (row_block < cells) {
    const Index bytes_read = 2 * sizeof(Tap) * rows * groups * inputs * outputs;
    prefetch = bytes_read > threads * kL2Bytes ? Prefetch::cells_in_use : Prefetch::nothing;
  }
  return {threads, row_block, strip_block, prefetch};
}

bool has_many_outliers(Index outliers, Index inputs) {
  return outliers * kInputsPerOutlier > inputs;
}

}  // namespace kanops
