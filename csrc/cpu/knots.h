// Finding the span of x among one input's knots, and the B-splines that are non-zero there.
#pragma once

#include <limits>

#include "../common/bspline.h"
#include "elementary.h"
#include "rows.h"

namespace kanops::KANOPS_TARGET {

template <int Order>
struct Located {
  Mask span;  // always a valid span, whatever x and the knots hold
  Mask inside;
  LocalBasis<Order, Vec> basis;
};

class Knots {
 public:
  Knots(const Task& task, Index input)
      : spans_(task.call.bases + task.call.variant),
        knot_(task.table() + input * (spans_ + 1)),
        low_(knot_[0]),
        high_(knot_[spans_]),
        per_unit_(spans_ / (high_ - low_)),
        derivative_(task.call.by_x),
        even_(is_even()),
        smooth_(derivative_ + bool(task.call.dx) < task.call.variant) {}

  // Calls visit(v, Located) for each vector of x. A panel's two are located together, since each
  // is one long chain of dependent steps.
  template <int Order, class Visit>
  KANOPS_INLINE void locate(Panels x, Index vectors, Visit visit) const {
    const Knots self = *this;  // a copy that the visitor's stores cannot alias
    const auto each = [&](auto even) KANOPS_LAMBDA {
      for (Index v = 0; v < vectors; v += 2, x.data += x.stride) {
        Located<Order> first, second;
        self.locate_one<even>(x.data[0], first);
        self.locate_one<even>(x.data[1], second);
        visit(v, first);
        visit(v + 1, second);
      }
    };
    if (even_) {
      each(std::true_type{});
    } else {
      each(std::false_type{});
    }
  }

  // The span of each x, or the number of spans where x is in none.
  KANOPS_INLINE Mask span_or_end(Vec x) const {
    return inside(x) ? (even_ ? even_span(x) : any_span(x)) : Mask{} + spans_;
  }

 private:
  // Up to here, comparing with every knot is quicker than a binary search with its gathers.
  static constexpr Int kMostSpansToScan = 64;

  KANOPS_INLINE Mask inside(Vec x) const { return (x >= low_) & (x < high_); }
  KANOPS_INLINE Vec position(Vec x) const { return (x - low_) * per_unit_; }

  KANOPS_INLINE Mask even_span(Vec x) const {
    // The last derivative jumps at each knot, so its span must come from the knots themselves.
    if (!smooth_) return any_span(x);
    const Vec at = position(x);
    return __builtin_convertvector(at_least(at < Real(spans_ - 1) ? at : splat(spans_ - 1), 0),
                                   Mask);
  }

  KANOPS_INLINE Mask any_span(Vec x) const {
    Mask span{};
    if (spans_ <= kMostSpansToScan) {
      for (Int k = 1; k < spans_; ++k) span -= x >= knot_[k];
    } else {
      for (Int width = spans_; width > 1; width -= width / 2) {
        span += (x >= gather(knot_ + width / 2, span)) & (width / 2);
      }
    }
    return span;
  }

  KANOPS_INLINE Vec knot_at(Mask index) const {
    if (kLanes < 8 || spans_ >= 3 * kLanes) return gather(knot_, index);
    Vec found = permute(load_first(knot_, spans_ + 1), index);
    for (Int k = kLanes; k <= spans_; k += kLanes)
      found = index >= k ? permute(load_first(knot_ + k, spans_ + 1 - k), index) : found;
    return found;
  }

  // Even up to the rounding of the knots, and that rounding small against one step.
  bool is_even() const {
    const Real step = (high_ - low_) / spans_;
    const Real slack = 2 * std::numeric_limits<Real>::epsilon() * (high_ - low_);
    Int uneven = !(step > 0);
    for (Int k = 1; k < spans_; ++k)
      uneven |= !(__builtin_fabs(knot_[k] - (low_ + k * step)) <= slack);
    return !uneven;
  }

  // Results are filled in place: returned, they are copied in pieces that stall the next load.
  template <bool Even, int Order>
  KANOPS_INLINE void locate_one(Vec x, Located<Order>& found) const {
    found.inside = inside(x);
    if constexpr (Even) {
      on_even_grid(x, found);
    } else {
      on_any_grid(x, found);
    }
    // Zero outside the knots, and NaN for a NaN or infinite x.
    const Vec outside = x - x;
    for (Vec& value : found.basis.value) value = found.inside ? value : outside;
    for (Vec& slope : found.basis.slope) slope = found.inside ? slope : outside;
  }

  template <int Order>
  KANOPS_INLINE void on_even_grid(Vec x, Located<Order>& found) const {
    found.span = even_span(x);
    const Vec t = position(x) - __builtin_convertvector(found.span, Vec);
    Vec left[Order], right[Order];
    for (int r = 0; r < Order; ++r) {
      left[r] = t + Real(r);
      right[r] = Real(r + 1) - t;
    }
    de_boor<Order, Real>(
        left, right, found.basis,
        [](Vec v, int level, int) KANOPS_LAMBDA { return v * (Real(1) / level); }, derivative_,
        per_unit_);
  }

  template <int Order>
  KANOPS_INLINE void on_any_grid(Vec x, Located<Order>& found) const {
    const Mask span = any_span(x);
    // Knots past the ends are repeated: only bases that do not exist depend on them.
    Vec before[Order], after[Order], left[Order], right[Order];
    for (int r = 0; r < Order; ++r) {
      before[r] = knot_at(span > r ? span - r : Mask{});
      after[r] = knot_at(span + r < spans_ ? span + (r + 1) : Mask{} + spans_);
      left[r] = x - before[r];
      right[r] = after[r] - x;
    }
    found.span = span;
    de_boor<Order, Real>(
        left, right, found.basis,
        [&](Vec v, int level, int r)
            KANOPS_LAMBDA { return v / (after[r] - before[level - 1 - r]); },
        derivative_);
  }

  const Int spans_;
  const Real* const knot_;
  const Real low_, high_, per_unit_;
  const int derivative_;
  const bool even_, smooth_;
};

// A window of N bases from `first`, kept as a ring in which basis m has the place m % size. Every
// lane then finds a basis in the same register, whatever its window.
template <int N>
struct Ring {
  static constexpr int size = N <= 2 ? 2 : N <= 4 ? 4 : 8;
  Mask first;
  Vec place[size];

  // From the order of the window to that of the ring, or with Direction = -1 back again.
  template <int Direction>
  KANOPS_INLINE void turn() {
    KANOPS_UNROLL
    for (int step = 1; step < size; step *= 2) {
      const Mask moves = (first & step) != 0;
      Vec was[size];
      KANOPS_EACH(n, size) was[n] = place[n];
      KANOPS_EACH(n, size) place[n] = moves ? was[(n - Direction * step) & (size - 1)] : was[n];
    }
  }

  // Calls visit(m, its place, its offset in the window) for each m below count.
  template <class Visit>
  KANOPS_INLINE void each_basis(Int count, Visit visit) {
    Bits offset = (Bits)-first;
    for (Int m = 0; m < count; m += size) {
      KANOPS_EACH(n, size) {
        if (m + n < count) visit(m + n, place[n], offset);
        offset += 1;
      }
    }
  }
};

// local[b] belongs to basis first + b. Calls visit(m, what belongs to basis m) for m below count.
template <int N, class Visit>
KANOPS_INLINE void spread(const Vec (&local)[N], Mask first, Int count, Visit visit) {
  Ring<N> ring{first, {}};
  KANOPS_EACH(b, N) ring.place[b] = local[b];
  ring.template turn<1>();
  ring.each_basis(count, [&](Int m, Vec value, Bits offset)
                             KANOPS_LAMBDA { visit(m, offset < N ? value : Vec{}); });
}

// The reverse of spread: local[b] = get(first + b), or zero where there is no such basis.
template <int N, class Get>
KANOPS_INLINE void collect(Vec (&local)[N], Mask first, Int count, Get get) {
  Ring<N> ring{first, {}};
  ring.each_basis(count, [&](Int m, Vec& place, Bits offset)
                             KANOPS_LAMBDA { place = offset < N ? get(m) : place; });
  ring.template turn<-1>();
  KANOPS_EACH(b, N) local[b] = ring.place[b];
}

}  // namespace kanops::KANOPS_TARGET
