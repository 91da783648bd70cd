// The forward pass of a frozen layer. An input picks a cell, and the taps at the cell's two ends
// give each edge's value in two multiply-adds of pairs of 16-bit integers.
#include "lookup.h"

#include <atomic>

#if defined(__SSE2__)
#include <emmintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

namespace kanops::KANOPS_TARGET {
namespace {

// Whatever Real is, a lane here is one output: a Tap, its integer sum, or that as a float.
constexpr int kWords = KANOPS_VECTOR_BYTES / sizeof(Tap);
constexpr int kStripVectors = kTableStrip / kWords;
using Words = VectorOf<std::uint32_t, kWords>::type;
using SignedWords = VectorOf<std::int32_t, kWords>::type;
using Floats = VectorOf<float, kWords>::type;

constexpr Index kLineTaps = 64 / sizeof(Tap);  // in a cache line

// Making a Lookup is one long chain of operations. So many are made together, for them to overlap.
constexpr Index kLeastLookups = 32;

// In each lane, the product of the low halves plus that of the high halves.
KANOPS_INLINE Words multiply_pairs(Words a, Words b) {
#if defined(__AVX512BW__) && KANOPS_VECTOR_BYTES == 64
  return (Words)_mm512_madd_epi16((__m512i)a, (__m512i)b);
#elif defined(__AVX2__) && KANOPS_VECTOR_BYTES == 32
  return (Words)_mm256_madd_epi16((__m256i)a, (__m256i)b);
#elif defined(__SSE2__) && KANOPS_VECTOR_BYTES == 16
  return (Words)_mm_madd_epi16((__m128i)a, (__m128i)b);
#elif defined(__aarch64__)
  const int32x4_t first = vmull_s16(vget_low_s16((int16x8_t)a), vget_low_s16((int16x8_t)b));
  return (Words)vpaddq_s32(first, vmull_high_s16((int16x8_t)a, (int16x8_t)b));
#else
  const auto high = [](Words v) KANOPS_LAMBDA { return (SignedWords)v >> 16; };
  return (Words)(high(a << 16) * high(b << 16)) + (Words)(high(a) * high(b));
#endif
}

// What one row reads for one run of inputs. A weight is a pair, for a Tap's value and its handle.
struct Lookup {
  std::uint32_t first_tap[kTableRun];
  std::uint32_t start_weights[kTableRun];
  std::uint32_t end_weights[kTableRun];
};

// Returns whether an input lies outside the tables. Such a one gets weights of zero.
KANOPS_INLINE bool locate(const Tables<Real>& tables, Index row, Index group, Index run,
                          Lookup& lookup) {
  using Whole = VectorOf<std::int32_t, kLanes>::type;
  constexpr int step = least(kLanes, kTableRun);
  const auto truncate = [](Vec v) KANOPS_LAMBDA { return __builtin_convertvector(v, Whole); };
  Mask outside{};
  for (int n = 0; n < kTableRun; n += step) {
    const Index input = least(run * kTableRun + n, tables.inputs);
    const Place place = place_inputs(tables, row, group, input, least(step, tables.inputs - input));
    outside |= place.outside;
    const Whole cell = truncate(place.cells);
    const Vec t = place.cells - __builtin_convertvector(cell, Vec);
    const Vec one = keep(place.inside, splat(kTableOne));
    const Vec hump = 3 * one * t * (1 - t);
    // The values' weights sum to exactly 1, so their rounding acts on a difference of values only.
    const Whole end_value = truncate(one * t * t * (3 - 2 * t) + Real(0.5));
    const Whole start_value = truncate(one) - end_value;
    const Whole start_handle = truncate(hump * (1 - t) + Real(0.5));
    const Whole end_handle = -truncate(hump * t + Real(0.5));

    const Whole inputs = __builtin_convertvector(lane_numbers(kEachLane), Whole) + n;
    const Whole first_tap = (inputs * std::int32_t(tables.cells + 1) + cell) * int(kTableStrip);
    const Whole start_weights = start_handle * (1 << 16) + start_value;
    const Whole end_weights = end_handle * (1 << 16) + end_value;
    std::memcpy(lookup.first_tap + n, &first_tap, step * sizeof(std::int32_t));
    std::memcpy(lookup.start_weights + n, &start_weights, step * sizeof(std::int32_t));
    std::memcpy(lookup.end_weights + n, &end_weights, step * sizeof(std::int32_t));
  }
  return any(outside);
}

KANOPS_INLINE void prefetch(const Tap* taps) { __builtin_prefetch(taps, 0, 2); }

KANOPS_INLINE Words load_taps(const Tap* from) {
  Words taps;
  std::memcpy(&taps, from, sizeof taps);
  return taps;
}

// Adds one tile, a run of inputs by a strip of outputs, to the rows' sums.
template <Prefetch Ahead>
KANOPS_APART void add_tile(const Tap* tile, const Tap* next, Index tile_taps, const Lookup* lookups,
                           Index rows, Floats* sums) {
  const Index lines_per_row =
      Ahead == Prefetch::whole_tile ? ceil_div(tile_taps, kLineTaps * rows) : 0;
  for (Index r = 0; r < rows; ++r, sums += kStripVectors) {
    for (Index n = 0; n < lines_per_row; ++n) prefetch(next + (r * lines_per_row + n) * kLineTaps);
    const Lookup& lookup = lookups[r];
    Words total[kStripVectors] = {};
    _Pragma("GCC unroll 1") for (int i = 0; i < kTableRun; ++i) {
      const Tap* taps = opaque(tile + lookup.first_tap[i]);
      if constexpr (Ahead == Prefetch::cells_in_use) {
        KANOPS_EACH(n, 2 * kTableStrip / kLineTaps)
        prefetch(next + lookup.first_tap[i] + n * kLineTaps);
      }
      const Words start = Words{} + lookup.start_weights[i];
      const Words end = Words{} + lookup.end_weights[i];
      KANOPS_EACH(v, kStripVectors) {
        total[v] += multiply_pairs(start, load_taps(taps + v * kWords)) +
                    multiply_pairs(end, load_taps(taps + kTableStrip + v * kWords));
      }
    }
    KANOPS_EACH(v, kStripVectors) sums[v] += __builtin_convertvector((SignedWords)total[v], Floats);
  }
}

void store_strip(const Tables<Real>& tables, Index group, Range rows, Index strip,
                 const Floats* sums) {
  const Range outputs = Range{0, tables.outputs}.piece(strip * kTableStrip, kTableStrip);
  const Real* scale = tables.scales + 2 * group * tables.outputs + outputs.first;
  const Real* bias = scale + tables.outputs;
  for (Index r = 0; r < rows.count; ++r) {
    Real* y = tables.y + ((rows.first + r) * tables.groups + group) * tables.outputs;
    for (Index o = 0; o < outputs.count; o += kLanes) {
      VectorOf<float, kLanes>::type sum;
      std::memcpy(&sum, reinterpret_cast<const float*>(sums) + r * kTableStrip + o, sizeof sum);
      const Index n = outputs.count - o;
      const Vec in_taps = __builtin_convertvector(sum, Vec) * (Real(1) / kTableOne);
      store_first(y + outputs.first + o,
                  in_taps * load_first(scale + o, n) + load_first(bias + o, n), n);
    }
  }
}

// Returns whether any input of these rows lies outside the tables.
bool look_up_block(const Tables<Real>& tables, Index group, Range rows, Range strips,
                   Prefetch ahead) {
  const Index runs = ceil_div(tables.inputs, kTableRun);
  const Index all_strips = ceil_div(tables.outputs, kTableStrip);
  const Index tile_taps = kTableRun * (tables.cells + 1) * kTableStrip;
  const auto tile_at = [&](Index run, Index strip) {
    return tables.taps + ((group * runs + run) * all_strips + strip) * tile_taps;
  };
  auto add = add_tile<Prefetch::nothing>;
  if (ahead == Prefetch::cells_in_use) add = add_tile<Prefetch::cells_in_use>;
  if (ahead == Prefetch::whole_tile) add = add_tile<Prefetch::whole_tile>;

  Scratch scratch;
  const Index runs_at_once = ceil_div(kLeastLookups, rows.count);
  Lookup* lookups = scratch.take<Lookup>(runs_at_once * rows.count);
  const Index strip_sums = rows.count * kStripVectors;
  Floats* sums = scratch.take<Floats>(strips.count * strip_sums);
  std::memset(sums, 0, strips.count * strip_sums * sizeof(Floats));

  bool has_outliers = false;
  for (Index first = 0; first < runs; first += runs_at_once) {
    const Index count = least(runs_at_once, runs - first);
    for (Index n = 0; n < count; ++n) {
      for (Index r = 0; r < rows.count; ++r)
        has_outliers |=
            locate(tables, rows.first + r, group, first + n, lookups[n * rows.count + r]);
    }
    for (Index n = 0; n < count; ++n) {
      for (Index s = 0; s < strips.count; ++s) {
        const Tap* tile = tile_at(first + n, strips.first + s);
        const Tap* next = tile + tile_taps;
        if (s + 1 == strips.count) next = tile_at(first + n + 1, strips.first);
        add(tile, next, tile_taps, lookups + n * rows.count, rows.count, sums + s * strip_sums);
      }
    }
  }
  for (Index s = 0; s < strips.count; ++s)
    store_strip(tables, group, rows, strips.first + s, sums + s * strip_sums);
  return has_outliers;
}

}  // namespace

bool look_up(const Tables<Real>& tables, int threads) {
  const TableTiling tiling =
      tile_tables(tables.rows, tables.groups, tables.inputs, tables.outputs, tables.cells, threads);
  const Range rows{0, tables.rows};
  const Range strips{0, ceil_div(tables.outputs, kTableStrip)};
  const Index row_blocks = ceil_div(rows.count, tiling.row_block);
  const Index strip_blocks = ceil_div(strips.count, tiling.strip_block);
  prefer_huge_pages(tables.y, tables.rows * tables.groups * tables.outputs * sizeof(Real));
  std::atomic<bool> has_outliers{false};
  parallel_for(tables.groups * row_blocks * strip_blocks, tiling.threads, [&](Index n) {
    const Range own_strips =
        strips.piece(n % strip_blocks * tiling.strip_block, tiling.strip_block);
    const Index block = n / strip_blocks % row_blocks;
    const Range own_rows = rows.piece(block * tiling.row_block, tiling.row_block);
    const Index group = n / strip_blocks / row_blocks;
    if (look_up_block(tables, group, own_rows, own_strips, tiling.prefetch)) has_outliers = true;
  });
  return has_outliers;
}

}  // namespace kanops::KANOPS_TARGET
