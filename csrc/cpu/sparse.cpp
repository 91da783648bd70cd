// The sparse spline engine. Rows are visited in order of span, so a span's weights, or their
// gradients, stay in registers while a strip of y or dy streams past. Whatever the grid, an edge
// costs order + 2 operations forward, order + 2 for the weights' gradient and order + 1 for dx.
#include "engines.h"
#include "sorted_rows.h"
#include "strips.h"

namespace kanops::KANOPS_TARGET {
namespace {

constexpr Strip kZeros = {};

template <class S>
KANOPS_INLINE S& row_at(S* strips, std::uint32_t offset) {
  return *opaque(reinterpret_cast<S*>(reinterpret_cast<std::uintptr_t>(strips) + offset));
}

// One input's edges to a strip of outputs, and the rows that cross them.
template <int Order, int Width>
struct Sweep {
  // Whether a span's weights and their gradients fit in the registers together.
  static constexpr bool kHoldsBoth = (2 * Order + 4) * Width + 2 <= kRegisters;

  const SortedColumn column;
  const Index rows, bases, input;
  const bool derivative;
  Lookahead& ahead;

  // Calls visit(first basis, first place, end of the places).
  template <class Visit>
  KANOPS_INLINE void each_run(Visit visit) const {
    const Run* run = column.runs;
    for (Index place = 0; place < rows; place = run++->end) {
      ahead.step();
      visit(Index(run->first), place, Index(run->end));
    }
  }

  KANOPS_INLINE bool exists(Index basis) const { return std::size_t(basis) < std::size_t(bases); }

  // The first weight of a run, and then the differences between its weights.
  KANOPS_INLINE void load_weights(const Tile& tile, Index first, Vec (&w)[Order + 1][Width]) const {
    KANOPS_EACH(j, Order + 1) {
      const Vec* from = exists(first + j) ? tile.weight[input * bases + first + j] : kZeros;
      KANOPS_EACH(v, Width) w[j][v] = opaque(from)[v];
    }
    KANOPS_EACH(v, Width) {
      const Vec scale = tile.scale[input][v];
      KANOPS_EACH(j, Order) w[Order - j][v] = (w[Order - j][v] - w[Order - j - 1][v]) * scale;
      w[0][v] = derivative ? Vec{} : w[0][v] * scale;
    }
  }

  KANOPS_INLINE void add_values(const Tile& tile, Strip* y) const {
    Vec base[Width];
    KANOPS_EACH(v, Width) base[v] = tile.base[input][v];
    each_run([&](Index first, Index place, Index end) KANOPS_LAMBDA {
      Vec w[Order + 1][Width];
      load_weights(tile, first, w);
      do {
        Strip& row = row_at(y, column.offset[place]);
        const Real* tap = column.values + place;
        Vec total[Width];
        KANOPS_EACH(v, Width) total[v] = w[0][v];
        KANOPS_EACH(j, Order + 1) {
          const Real factor = tap[j * column.stride];
          KANOPS_EACH(v, Width) total[v] += factor * (j < Order ? w[j + 1][v] : base[v]);
        }
        // y comes from L2. Added last, it has had time to arrive: an eighth faster on Skylake.
        KANOPS_EACH(v, Width) row[v] += total[v];
      } while (++place < end);
    });
  }

  // With Slopes it does the work of sum_slopes on the way.
  template <bool Slopes>
  KANOPS_INLINE void sum_gradient(const Tile& tile, const Strip* dy, const Tile& sums,
                                  Vec* partial) const {
    Strip* const gradient = sums.weight + input * bases;
    Strip unused = {};
    for (Index m = 0; m < bases; ++m) {
      KANOPS_EACH(v, Width) opaque(gradient)[m][v] = Vec{};
    }
    Vec base[Width] = {};
    each_run([&](Index first, Index place, Index end) KANOPS_LAMBDA {
      Vec total[Order + 1][Width] = {}, w[Order + 1][Width];
      if (Slopes) load_slope_weights(tile, first, w);
      do {
        const Strip& row = row_at(dy, column.offset[place]);
        const Real* tap = column.values + place;
        const Strip& later = row_at(dy, column.offset[place + kPlacesAhead]);
        for (int v = 0; v < Width; v += 64 / sizeof(Vec)) __builtin_prefetch(later + v);
        Vec g[Width];
        KANOPS_EACH(v, Width) {
          g[v] = in_register(row[v]);
          total[0][v] += g[v];
        }
        KANOPS_EACH(j, Order + 1) {
          const Real factor = tap[j * column.stride];
          KANOPS_EACH(v, Width)(j < Order ? total[j + 1][v] : base[v]) += factor * g[v];
        }
        if (Slopes) partial[place] = slope_at(place, w, g);
      } while (++place < end);
      if (derivative) {
        KANOPS_EACH(v, Width) total[0][v] = Vec{};
      }
      KANOPS_EACH(j, Order + 1) {
        Vec* to = opaque(exists(first + j) ? gradient[first + j] : unused);
        KANOPS_EACH(v, Width) to[v] += j < Order ? total[j][v] - total[j + 1][v] : total[j][v];
      }
    });
    KANOPS_EACH(v, Width) sums.base[input][v] = base[v];
  }

  KANOPS_INLINE void split_gradient(const Tile& tile, const Tile& sums) const {
    sums.split_gradient<Width>(tile, input, bases);
  }

  // The base weight, and then the differences.
  KANOPS_INLINE void load_slope_weights(const Tile& tile, Index first,
                                        Vec (&w)[Order + 1][Width]) const {
    load_weights(tile, first, w);
    KANOPS_EACH(v, Width) w[0][v] = tile.base[input][v];
  }

  // Its lanes sum to the row's share of dx.
  KANOPS_INLINE Vec slope_at(Index place, const Vec (&w)[Order + 1][Width], const Vec* dy) const {
    const Real* tap = column.slopes + place;
    Vec slope[Width];
    KANOPS_EACH(j, Order) {
      const Real factor = tap[j * column.stride];
      KANOPS_EACH(v, Width) slope[v] = factor * w[j + 1][v] + (j ? slope[v] : w[0][v]);
    }
    Vec total = slope[0] * dy[0];
    KANOPS_EACH(v, Width - 1) total += slope[v + 1] * dy[v + 1];
    return total;
  }

  KANOPS_INLINE void sum_slopes(const Tile& tile, const Strip* dy, Vec* partial) const {
    each_run([&](Index first, Index place, Index end) KANOPS_LAMBDA {
      Vec w[Order + 1][Width];
      load_slope_weights(tile, first, w);
      do {
        partial[place] = slope_at(place, w, row_at(dy, column.offset[place]));
      } while (++place < end);
    });
  }
};

// to[n] += the sum of the lanes of from[n], for `vectors` vectors of them.
__attribute__((noinline)) void add_lane_sums(const Vec* from, Index vectors, Real* to) {
  for (Index v = 0; v < vectors; ++v, from += kLanes, to += kLanes)
    store(to, load(to) + lane_sums(from));
}

class SparseRows {
 public:
  SparseRows(const Task& task, Scratch& scratch, bool values, bool slopes)
      : task_(task),
        want_values_(values),
        want_slopes_(slopes),
        sorted_(task, scratch, values, slopes),
        partial_(scratch.take<Vec>(slopes * sorted_.stride())),
        dx_(scratch.take<Real>(slopes * task.tiling.input_chunk * sorted_.stride())) {}

  void fill(const RowBlock& block, Range inputs) {
    rows_ = block.count;
    inputs_ = inputs.count;
    sorted_.fill(block, inputs);
    if (!want_slopes_) return;
    std::memset(dx_, 0, inputs_ * sorted_.stride() * sizeof(Real));
    std::memset(partial_ + rows_, 0, (kLanes - 1) * sizeof(Vec));
  }

  void add_values(const Tile& tile, Range outputs, Strip* y, Lookahead& ahead) const {
    ahead.spread_over(sorted_.runs);
    each_sweep(outputs, ahead, [&](const auto& sweep) KANOPS_LAMBDA { sweep.add_values(tile, y); });
  }

  void sum_gradients(const Tile& tile, Range outputs, const Strip* dy, const Tile& sums,
                     Lookahead& ahead) const {
    ahead.spread_over(sorted_.runs * (want_values_ + want_slopes_));
    each_sweep(outputs, ahead, [&](const auto& sweep) KANOPS_LAMBDA {
      const bool both = want_values_ && want_slopes_ && sweep.kHoldsBoth;
      if (both) {
        sweep.template sum_gradient<true>(tile, dy, sums, partial_);
      } else if (want_values_) {
        sweep.template sum_gradient<false>(tile, dy, sums, partial_);
      }
      if (task_.splits_gradient()) sweep.split_gradient(tile, sums);
      if (!want_slopes_) return;
      if (!both) sweep.sum_slopes(tile, dy, partial_);
      add_lane_sums(partial_, ceil_div(rows_, kLanes), dx_ + sweep.input * sorted_.stride());
    });
  }

  void store_dx(const RowBlock& block, Range inputs) const { sorted_.store_dx(block, inputs, dx_); }

 private:
  template <class Visit>
  KANOPS_INLINE void each_sweep(Range outputs, Lookahead& ahead, Visit visit) const {
    with_constant<kMaxOrder>(task_.call.variant, [&](auto order) KANOPS_LAMBDA {
      with_constant<kStripVectors>(ceil_div(outputs.count, kLanes), [&](auto width) KANOPS_APART {
        for (Index i = 0; i < inputs_; ++i)
          visit(Sweep<decltype(order)::value, width>{sorted_[i], rows_, task_.call.bases, i,
                                                     task_.call.by_x > 0, ahead});
      });
    });
  }

  const Task& task_;
  const bool want_values_, want_slopes_;
  SortedRows sorted_;
  Vec* const partial_;  // [place]
  Real* const dx_;      // [input][place]
  Index rows_ = 0;
  Index inputs_ = 0;
};

}  // namespace

void sparse_forward(const Task& task) { forward_by_strips<SparseRows>(task); }
void sparse_backward(const Task& task) { backward_by_strips<SparseRows>(task); }

}  // namespace kanops::KANOPS_TARGET
