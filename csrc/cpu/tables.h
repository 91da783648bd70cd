// A frozen layer: each edge is a cubic on each of some even cells, kept as 16-bit integers.
// kanops/reference/tables.py has the formula, and Python has checked each shape and dtype.
#pragma once

#include <functional>
#include <utility>

#include "../common/layer.h"

namespace kanops {

// These three are part of the stored format, and are the same for every instruction set.
constexpr Index kTableRun = 8;     // inputs whose products are summed as 32-bit integers
constexpr Index kTableStrip = 32;  // outputs that lie side by side
constexpr int kTableOne = 8000;    // the weight 1, small enough for a run's sum not to overflow

// A curve at the end of a cell. The handle is its slope times a third of the cell's width.
struct Tap {
  std::int16_t value, handle;
};

template <class T>
struct Tables {
  Index rows, groups, inputs, outputs, cells;
  const Tap* taps;  // (groups, runs, strips, kTableRun, cells + 1, kTableStrip)
  const T* ranges;  // (groups, 2, inputs): where the first cell starts, and the cells in a unit
  const T* scales;  // (groups, 2, outputs): the value of a tap of 1, and the bias
  const T* x;       // (rows, groups, inputs)
  T* y;             // (rows, groups, outputs)
};

// A call as it arrives from Python: the fields above, with addresses as integers.
using PackedTables = std::array<Index, 10>;

// One expert's share of a routing: `pairs`, `bounds`, `top_k` and `gates` as in Layer, or zeros.
using PackedRowList = std::array<Index, 4>;

// The layer that the tables were made from, and the address of its (groups, inputs, outputs)
// offsets. They are asked for only if an input lies outside the tables.
using ExactLayer = std::function<std::pair<PackedCall, Index>()>;

struct Target;

// Fills y or, with a row list, adds the gated results of its rows to y.
void run_tables(const Target& target, bool is_double, const PackedTables& tables,
                const PackedRowList& row_list, const ExactLayer& exact, int threads);

// What is fetched of the next tile of taps, while one is being read.
enum class Prefetch { nothing, cells_in_use, whole_tile };

struct TableTiling {
  int threads;
  Index row_block, strip_block;  // of a task
  Prefetch prefetch;
};

TableTiling tile_tables(Index rows, Index groups, Index inputs, Index outputs, Index cells,
                        int threads);

// Whether so many of a row's inputs lie outside the tables that it is quicker to compute it anew.
bool has_many_outliers(Index outliers, Index inputs);

}  // namespace kanops
