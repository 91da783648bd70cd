// For each input of a chunk, the rows of a block in order of span, and what multiplies each weight.
//
// The bases of a span sum to one, so there the spline is c[0] + the sum over j from 1 of
// (c[j] - c[j - 1]) * (the bases from j on). Those sums of bases, and then SiLU, are a row's taps.
// A derivative has the taps' derivatives, and no term c[0].
#pragma once

#include "expansions.h"
#include "knots.h"
#include "packing.h"

namespace kanops::KANOPS_TARGET {

// The rows before place `end` that are not in an earlier run have `first` as their first basis.
// Near the ends of the grid, some or all of a run's bases do not exist.
struct Run {
  std::int32_t first, end;
};

// Offsets may be read this far past the last row, for addresses to prefetch.
constexpr Index kPlacesAhead = 6;

// One input. Everything is indexed by a row's place in the order.
struct SortedColumn {
  Run* runs;              // the last ends at the number of rows
  std::uint32_t* offset;  // of the row, in bytes, in an array of strips
  Real* values;           // [tap][place]
  Real* slopes;           // [tap][place]: the taps' derivatives, all but SiLU's divided by SiLU's
  Index stride;
};

class SortedRows {
 public:
  Index runs = 0;  // of all inputs

  SortedRows(const Task& task, Scratch& scratch, bool values, bool slopes)
      : task_(task),
        want_values_(values),
        want_slopes_(slopes),
        order_(task.call.variant),
        buckets_(task.call.bases + order_ + 1),
        stride_(ceil_div(task.tiling.row_block, 2 * kLanes) * 2 * kLanes + kLanes),
        given_(task, scratch, task.tiling.input_chunk),
        runs_(scratch.take<Run>(task.tiling.input_chunk * buckets_)),
        offsets_(scratch.take<std::uint32_t>(task.tiling.input_chunk * stride_ + kPlacesAhead)),
        taps_(scratch.take<Real>(task.tiling.input_chunk * taps_each() * stride_)),
        spans_(scratch.take<Int>(stride_)),
        ranks_(scratch.take<std::uint32_t>(stride_)),
        starts_(scratch.take<std::uint32_t>(buckets_)),
        column_(scratch.take<Real>(stride_)),
        sorted_(scratch.take<Real>(stride_)) {}

  SortedColumn operator[](Index i) const {
    Real* taps = taps_ + i * taps_each() * stride_;
    return {runs_ + i * buckets_, offsets_ + i * stride_, taps,
            taps + want_values_ * (order_ + 1) * stride_, stride_};
  }

  void fill(const RowBlock& block, Range inputs) {
    given_.load(block, inputs);
    runs = 0;
    for (Index i = 0; i < inputs.count; ++i) {
      const Knots knots(task_, inputs.first + i);
      for (Index v = 0; v < block.vectors; ++v) {
        store(column_ + v * kLanes, given_.x.at(i, v));
        reinterpret_cast<Mask*>(spans_)[v] = knots.span_or_end(given_.x.at(i, v));
      }
      store(sorted_ + (block.vectors - 2) * kLanes, Vec{});
      store(sorted_ + (block.vectors - 1) * kLanes, Vec{});
      sort((*this)[i], block.count);
      if (given_.multiplier.data) sort_multiplier(i, block.count);
      with_constant<kMaxOrder>(order_,
                               [&](auto order) { fill_taps<order>(knots, (*this)[i], block); });
    }
  }

  // sums[input][place] are the sums over the slopes as they are stored. Writes the true ones.
  void store_dx(const RowBlock& block, Range inputs, const Real* sums) const {
    for (Index i = 0; i < inputs.count; ++i, sums += stride_) {
      const SortedColumn column = (*this)[i];
      const Real* divisor = column.slopes + order_ * stride_;
      for (Index p = 0; p < block.count; ++p)
        column_[column.offset[p] / sizeof(Strip)] = sums[p] * divisor[p];
      for (Index v = 0; v < block.vectors; ++v) given_.x.at(i, v) = load(column_ + v * kLanes);
    }
    block.store_dx(inputs, given_.x);
  }

  Index stride() const { return stride_; }

 private:
  Index taps_each() const { return (want_values_ + want_slopes_) * (order_ + 1); }

  // A stable counting sort. Counting notes each row's rank in its span, so that the moves depend
  // on nothing before them.
  void sort(const SortedColumn& column, Index rows) {
    const Int* __restrict span = spans_;
    const Real* __restrict x = column_;
    Real* __restrict sorted = sorted_;
    std::uint32_t* __restrict offset = column.offset, * __restrict rank = ranks_;
    std::uint32_t* __restrict start = starts_;
    std::memset(start, 0, buckets_ * sizeof *start);
#pragma GCC unroll 4
    for (Index r = 0; r < rows; ++r) rank[r] = start[span[r]]++;
    Run* run = column.runs;
    for (std::int32_t b = 0, end = 0; b < buckets_; ++b) {
      const std::int32_t count = std::exchange(start[b], end);
      *run = {b - std::int32_t(order_), end += count};
      run += count > 0;
    }
    runs += run - column.runs;
#pragma GCC unroll 4
    for (Index r = 0; r < rows; ++r) {
      const std::uint32_t place = start[span[r]] + rank[r];
      sorted[place] = x[r];
      offset[place] = r * sizeof(Strip);
    }
    std::memset(offset + rows, 0, kPlacesAhead * sizeof *offset);
  }

  // Into column_, which the sort has finished with.
  void sort_multiplier(Index input, Index rows) const {
    const std::uint32_t* offset = (*this)[input].offset;
    for (Index p = 0; p < rows; ++p) {
      const Index r = offset[p] / sizeof(Strip);
      column_[p] = given_.multiplier.at(input, r / kLanes)[r % kLanes];
    }
  }

  template <int Order>
  void fill_taps(const Knots& knots, const SortedColumn column, const RowBlock& block) const {
    const bool base = task_.call.edges.base;
    const bool values = want_values_;
    const bool slopes = want_slopes_;
    const bool multiplied = given_.multiplier.data;
    const int derivative = task_.call.by_x;
    const Panels sorted{reinterpret_cast<Vec*>(sorted_), 2};
    knots.locate<Order>(sorted, block.vectors, [&](Index v, const auto& at) KANOPS_LAMBDA {
      const Vec x = sorted.data[v];
      const Vec gate = base ? sigmoid(x) : Vec{};
      const auto put = [&](Real* taps, int tap, Vec value)
                           KANOPS_LAMBDA { store(taps + tap * column.stride + v * kLanes, value); };
      if (values) {
        const Vec factor = multiplied ? load(column_ + v * kLanes) : splat(1);
        Vec rest = at.basis.value[Order];
        for (int j = Order; j > 0; rest += at.basis.value[--j])
          put(column.values, j - 1, rest * factor);
        put(column.values, Order, silu_derivative(x, gate, derivative) * factor);
      }
      if (!slopes) return;
      // Dividing by one tap saves a product on every edge, and costs no precision. Where SiLU is
      // flat and the spline is not, SiLU's slope is moved from zero by far less than a rounding.
      constexpr Real kLeast = kSingle ? 0x1p-40 : 0x1p-100;
      const Vec slope = base ? silu_derivative(x, gate, derivative + 1) : splat(1);
      const Vec divisor = absolute(slope) < kLeast ? splat(kLeast) : slope;
      const Vec inverse = 1 / divisor;
      for (int j = 0; j < Order; ++j) put(column.slopes, j, at.basis.slope[j] * inverse);
      put(column.slopes, Order, at.inside ? divisor : slope);
    });
  }

  const Task& task_;
  const bool want_values_, want_slopes_;
  const Index order_, buckets_, stride_;
  const Inputs given_;
  Run* const runs_;
  std::uint32_t* const offsets_;
  Real* const taps_;
  Int* const spans_;
  std::uint32_t *const ranks_, *const starts_;
  Real *const column_, *const sorted_;
};

}  // namespace kanops::KANOPS_TARGET
